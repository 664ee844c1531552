"""With no layout the channels are found, and a layout that the audio contradicts is overruled."""

import warnings

import numpy as np
import pytest
import soundfile
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from benchmarks.corpora import noises
from benchmarks.devices import DEVICES
from benchmarks.signals import RATE, encoded
from evenvoice import AudioError, AudioWarning, Config, Filter, Frames, Processor, read_audio
from evenvoice.engine.stream.processor import stream_utterance
from rigs import FIRST, LEVEL, RIGS, SECOND, Studio, late, rig
from support import decibels, process

pytestmark = pytest.mark.filterwarnings("ignore::evenvoice.AudioWarning")
PLAIN = {"noise": "none", "warp": "none", "audio": True}  # Only the front changes the sound.


def as_file(x, **fields):
    return Frames.join(stream_utterance(Processor(Config(**PLAIN | fields)), [x]))


def layouts(x, **fields):
    """What a stream has found by the end of each second."""
    processor = Processor(Config(**fields))
    found = (processor.push(x[at : at + RATE]).channels for at in range(0, len(x), RATE))
    return [each and each.layout for each in found]


def envelope_db(x):
    return decibels(x[: len(x) // 800 * 800].reshape(-1, 800), axis=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", RIGS)
def test_a_rig_is_found_in_a_file_and_live(name, seed):
    x, right = rig(name, seed), RIGS[name][0]
    assert as_file(x).channels.layout == right
    found = layouts(x)
    assert found[-2:] == [right] * 2
    if "T" not in right:  # Otherwise the second person has yet to speak.
        assert found[4] == right


@pytest.mark.parametrize("run", [as_file, lambda x: process(x, **PLAIN)], ids=["file", "live"])
@pytest.mark.parametrize("name", RIGS)
def test_the_sound_is_what_the_right_layout_gives(name, run):
    """Each 50 ms of it, but for a steady gain: no word is missing, and no junk is let in."""
    x = rig(name)
    got, wanted = (envelope_db(frames.audio) for frames in (run(x), as_file(x, layout=RIGS[name][0])))
    is_loud = wanted > np.quantile(wanted, 0.98) - 15
    assert np.mean(got[is_loud] < wanted[is_loud] - 8) < 0.04
    assert np.mean(got[30:] > np.maximum(wanted, wanted.max() - 25)[30:] + 8) < 0.04


@pytest.mark.parametrize(
    ("name", "stated", "right"),
    [
        ("static on the first of four", "MMMM", "NMMM"),
        ("four microphones", "MMMR", "MMMM"),
        ("two microphones", "MR", "MM"),
        ("two lapel microphones", "RM", "TT"),
        ("two lapel microphones", "MM", "TT"),
        ("dual mono", "MR", "MN"),
        ("a call", "MM", "TT"),
        ("a buzz on the right", "MM", "MN"),
        ("a board that talks", "MMMMMM", "NMMMMR"),
        ("a card with spare and doubled channels", "MMMMNNRR", "RNMMMMNN"),
    ],
)
def test_a_layout_that_the_audio_contradicts_is_overruled_with_the_right_one(name, stated, right):
    frames = as_file(rig(name), layout=stated)
    assert frames.channels.layout == right
    assert any(
        f"The layout {stated} does not" in each and f"{right} is used instead" in each for each in frames.warnings
    )
    assert layouts(rig(name), layout=stated)[-1] == right


@pytest.mark.parametrize("name", RIGS)
def test_the_right_layout_is_never_overruled(name):
    assert not any("does not fit" in each for each in process(rig(name), layout=RIGS[name][0]).warnings)


def test_a_channel_that_is_stated_to_be_unused_stays_out_though_it_has_a_voice():
    assert decibels(as_file(rig("a guest's track beside an array"), layout="MMMMN").audio[SECOND][RATE:]) < -60


def test_what_is_found_is_told_in_words_with_the_other_reading():
    board, meeting = (as_file(rig(name)) for name in ("a board that talks", "a meeting's remote side on both tracks"))
    assert board.channels.description == "four microphones and a reference; channel 0 is already processed"
    assert board.channels.alternative == "NMMMMT" and not board.warnings
    (warning,) = meeting.warnings
    assert meeting.channels.alternative == "MR" and "To leave it out, give the layout MR" in warning
    assert (
        decibels(meeting.audio[SECOND])
        > decibels(as_file(rig("a meeting's remote side on both tracks"), layout="MR").audio[SECOND]) + 15
    )
    assert process(rig("a call")[:, 0]).channels is None


def test_a_microphone_near_the_talker_beside_an_array_is_not_taken_for_a_loudspeaker():
    studio = Studio(0)
    talker = studio.voice()
    x = np.column_stack([late(studio.at_array(talker), 0.006) + studio.hiss(4, -25), 4 * studio.microphone(talker)])
    assert decibels(process(x, **PLAIN).audio[SECOND]) > decibels(x[SECOND, 0]) - 6


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("four microphones", "static on the first of four"),
        ("a dead first of four", "four microphones"),
        ("four microphones", "a dead first of four"),
        ("dual mono", "a call"),
        ("a call", "timecode on the left"),
        ("timecode on the left", "two microphones"),
        ("two microphones", "a call"),
        ("a call", "a meeting's remote side on both tracks"),
    ],
)
def test_it_follows_a_change_of_rig(before, after):
    x = np.concatenate([rig(before), rig(after)])
    assert layouts(x)[-1] == RIGS[after][0]
    old, fresh = (envelope_db(process(y, **PLAIN).audio[-9 * RATE :]) for y in (x, rig(after)))
    is_loud = fresh > fresh.max() - 15
    assert np.mean(np.abs(old - fresh)[is_loud] > 8) < 0.05


def test_a_board_that_is_silent_at_first_is_cancelled_soon_after_it_begins_to_talk():
    studio = Studio(0)
    x = studio.board(studio.programme() * (np.arange(12 * RATE) >= 6 * RATE))
    told, found = (process(x, **PLAIN, layout=layout).audio[7 * RATE :] for layout in ("NMMMMR", None))
    assert decibels(found) < decibels(told) + 2


@pytest.mark.parametrize("name", ["four microphones", "a board that talks", "a call", "timecode on the left"])
def test_a_change_of_plan_makes_no_click(name):
    """Every channel also holds a low tone, in its own phase, which a hard change would break."""
    x, time = rig(name) / 32768, np.arange(12 * RATE)[:, None] / RATE
    steady = 0.3 * np.sin(2 * np.pi * 40 * time + np.arange(x.shape[1])) * np.minimum(time, 0.05) / 0.05
    out = process(x / 30 + steady, **PLAIN).audio[:-RATE]
    assert np.abs(np.diff(out)).max() < 0.03


@settings(max_examples=10)
@given(st.sampled_from(list(RIGS)), st.lists(st.integers(0, 5 * RATE), max_size=6), st.sampled_from([8000, 44100]))
def test_the_output_does_not_depend_on_how_the_input_is_cut(name, cuts, rate):
    x, config = rig(name)[: 5 * RATE], Config(audio=True, focus="near", sample_rate=rate)
    whole, processor = Processor(config).process(x), Processor(config)
    parts = Frames.join([*map(processor.push, np.split(x, sorted(cuts))), processor.flush()])
    np.testing.assert_array_equal(parts.audio, whole.audio)
    np.testing.assert_array_equal(parts.erle_db, whole.erle_db)
    assert abs(len(whole.audio) - len(x) * RATE / rate) < 1 and len(whole.erle_db) == len(whole)


@pytest.mark.parametrize("layout", [None, "auto"])
@pytest.mark.parametrize("name", ["a board that talks", "a meeting's remote side on both tracks", "a call"])
def test_a_filters_delay_stays_fixed(name, layout):
    each, out, delays = Filter(Config(layout=layout, noise="none")), [], set()
    delays |= {each.delay} if layout else set()
    for block in np.split(rig(name), 600):
        out.append(each(block))
        delays.add(each.delay)
    (delay,) = delays
    wanted = process(rig(name), noise="none", audio=True).audio
    np.testing.assert_allclose(np.concatenate([*out, each.flush()])[delay:], 32768 * wanted, atol=0.51)


def test_the_number_of_channels_may_change_only_between_utterances():
    processor, x = Processor(), rig("four microphones")[:RATE]
    processor.push(x)
    with pytest.raises(AudioError, match="have 2 channels, and those before them had 4"):
        processor.push(x[:, :2])
    assert len(processor.flush()) and len(processor.process(x[:, :2])) == len(processor.process(x[:, 0])) == 98


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("a call", [0.5, 0.5]),
        ("a call with a noisy line", [0.5, 0.5]),
        ("dual mono", [0.5, 0.5]),
        ("two microphones", [0.5, 0.5]),
        ("timecode on the left", [0, 1]),
        ("a buzz on the right", [1, 0]),
        ("a board that talks", [0, 1, 0, 0, 0, 0]),
    ],
)
def test_read_audio_mixes_what_has_a_voice_and_gives_every_channel_on_request(name, weights):
    x = rig(name)
    np.testing.assert_allclose(32768 * read_audio(encoded(x))[0], x @ weights, atol=0.01)
    np.testing.assert_array_equal(32768 * read_audio(encoded(x), layout="auto")[0], x)


def test_a_track_with_one_word_is_a_track():
    studio = Studio(0)
    x = np.column_stack([studio.voice(), studio.voice(1, slice(6 * RATE, 6 * RATE + 7000))])
    assert as_file(x).channels.layout == layouts(x)[-1] == "TT"


def test_a_recording_is_warned_of_its_last_findings_alone_and_a_stream_at_most_twice():
    (warning,) = as_file(rig("a call"), layout="MM").warnings
    live = process(rig("a call"), layout="MM").warnings
    assert "TT is used instead" in warning == live[-1] and len(live) <= 2


def test_many_channels_and_none_with_any_sound(rng):
    x = LEVEL / 100 * rng.standard_normal((4 * RATE, 24))
    x[:, 17] += Studio(0).voice(0, FIRST)[: len(x)]
    found = as_file(x).channels
    assert (found.layout, found.description) == ("N" * 17 + "M" + "N" * 6, "a microphone; 23 channels hold no speech")
    silent = process(np.zeros((RATE, 3)), audio=True)
    assert not silent.audio.any() and silent.channels is None


@pytest.mark.parametrize(
    ("folder", "stated", "found"),
    [("respeaker-dev", "MMMM", "MMMM"), ("echoes-dev", "MR", "MT"), ("double-talk-dev", "MR", "MT")],
)
def test_real_devices_are_found_and_never_overruled(corpora, folder, stated, found):
    recordings = [soundfile.read(path)[0] for path in noises(folder)]
    assert np.mean([layouts(x)[-1] == found for x in recordings]) >= 0.8
    assert all(set(layouts(x, layout=stated)) <= {None, stated} for x in recordings)


def test_both_sides_of_real_calls_are_kept(corpora):
    for path in sorted((corpora / "calls-dev").rglob("*.flac")):
        x, rate = read_audio(path, layout="auto")
        got = envelope_db(process(x, preset="telephone", sample_rate=rate, **PLAIN).audio)
        wanted = envelope_db(x.mean(axis=1))
        assert np.mean(got[wanted > -40] < wanted[wanted > -40] - 8) < 0.01, path


@pytest.mark.parametrize("name", ["w-array-4", "w-array-2", "w-array-turns", "w-array-quiet", "w-array-echo"])
def test_measured_arrays_are_found_within_three_seconds_and_kept(corpora, name):
    for _, takes in DEVICES[name].speakers():
        with warnings.catch_warnings(action="error", category=AudioWarning):
            assert set(layouts(np.concatenate(takes)[: 15 * RATE])[3:]) == {DEVICES[name].layout}


@settings(max_examples=60)
@given(
    st.text("MMMRTN??", min_size=2, max_size=6),
    st.lists(st.tuples(st.sampled_from(["push", "prime", "flush", "file"]), st.sampled_from([0, 1, 500, 9000, 40000]))),
    st.sampled_from([("sphinx", 16000), ("telephone", 16000), ("kaldi", 44100)]),
    st.randoms(),
)
def test_any_layout_on_any_channels_gives_whole_and_finite_output(layout, steps, setting, random):
    assume(set(layout) & set("M?") and layout.count("R") <= 2)
    columns = [column for name in RIGS for column in rig(name).T] + [np.full(12 * RATE, 32767, np.int16)]
    processor = Processor(Config(layout=layout, preset=setting[0], sample_rate=setting[1], audio=True, deltas=1))
    parts, taken = [], 0
    for step, length in [*steps[:6], ("flush", 0)]:
        first, start = random.randrange(len(columns)), random.randrange(6 * RATE)
        x = np.column_stack([columns[(first + n) % len(columns)][start : start + length] for n in range(len(layout))])
        if step == "prime":
            processor.prime(x)
        elif step == "push":
            parts.append(processor.push(x))
            taken += length
        else:
            frames = Frames.join([*parts, processor.flush()])
            assert abs(len(frames.audio) - taken * processor.config.output_rate / setting[1]) < 1
            assert np.isfinite(frames.audio).all() and np.isfinite(frames.features).all()
            assert len(frames.erle_db) in (0, len(frames))
            parts, taken = [], 0
            if step == "file":
                assert np.isfinite(Frames.join(stream_utterance(processor, [x], prime=length > 500)).audio).all()

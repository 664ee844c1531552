"""The echo canceller: what it finds, what it follows, and what it leaves alone."""

import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import whisper
from benchmarks.corpora import noises
from benchmarks.devices import DEVICES, PLAYED_LEVEL, echo_through
from benchmarks.signals import LEVEL, RATE, at_level, delayed, heard_at, hiss
from evenvoice import AudioError, Config, EvenvoiceError, Filter, Frames, Processor
from evenvoice.engine.front.spectra import HOP
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.evaluation.scoring import word_errors, words
from front import front_of, responses, voice
from rigs import Studio
from support import decibels, made_up_room, process, whisper_weights
from trainer.estimates import cancelled, spectra_of


def fronted(x, layout="MR"):
    return front_of(layout=layout).push(np.float32(32768 * x), True) / 32768


def removed_db(x, start, end=None, layout="MR"):
    span = slice(round(start * RATE), end and round(end * RATE))
    return decibels(x[span, 0]) - decibels(fronted(x, layout)[span])


@pytest.fixture(scope="module")
def played():
    return at_level(voice(1, 14), PLAYED_LEVEL)


def close_by(room):
    """An impulse response whose direct sound is 8 dB over the reverberation."""
    return responses(room, 1, -8)[:, 0]


def nearby(x, room):
    return heard_at(x, close_by(room))


def echo_of(played, room, ppm=0):
    return echo_through(played, close_by(room), ppm)


def near_end(seconds, start=0):
    return at_level(nearby(voice(0, seconds, start), 9), LEVEL)


def device(echo, played):
    return np.column_stack([echo + hiss(0, len(echo)), played])


@pytest.fixture(scope="module")
def made_up(speech):
    """A short call, in which the sample is the talker, and is also played backwards."""
    played = np.resize(speech[::-1], 40000) / 32768
    echo = delayed(heard_at(played, made_up_room(np.random.default_rng(1), 0.2)), 0.1)
    return np.column_stack([at_level(echo, LEVEL) + np.pad(speech[:16000], (24000, 0)) / 32768, played])


def test_the_linear_canceller_finds_a_known_path(rng):
    played, path = 0.05 * rng.standard_normal(4 * RATE), rng.standard_normal(600) * np.exp(-np.arange(600) / 150) / 9
    played = soxr.resample(soxr.resample(played, RATE, 15000), 15000, RATE)  # The filter has no last bin.
    signal = np.float32(32768 * np.array([delayed(heard_at(played, path), 0.3), played]))
    before, after = (z[125:240] for z in (spectra_of(signal, RATE)[:, 0], cancelled(signal, RATE)[0]))
    assert decibels(np.hypot(after["real"], after["imag"])) < decibels(np.hypot(before["real"], before["imag"])) - 35


@pytest.mark.parametrize("seconds", [0, 0.01, 0.25, 1])
def test_it_finds_the_delay_and_has_learned_within_a_second(played, seconds):
    x = device(delayed(echo_of(played, 0), seconds), played)
    onset = np.argmax(np.abs(x[:, 0]) > LEVEL) / RATE
    assert removed_db(x, onset + 1, onset + 4) > 30
    assert process(x[: 4 * RATE], layout="MR").echo_delay[-1] == pytest.approx(seconds, abs=0.001)


@pytest.mark.parametrize("change", ["later", "sooner", "a little later", "drift", "moved", "louder", "quieter", "gaps"])
def test_it_follows_a_change(played, change):
    before, reference = delayed(echo_of(played, 0), 0.3), played.copy()
    after = {
        "later": delayed(before, 0.2),
        "sooner": delayed(echo_of(played, 0), 0.1),
        "a little later": delayed(before, 0.004),
        "moved": delayed(echo_of(played, 2), 0.301),
        "louder": 3 * before,
        "quieter": before / 2,
    }.get(change, before)
    echo = np.where(np.arange(len(played)) < 6 * RATE, before, after)
    if change == "drift":
        echo = delayed(echo_of(played, 0, 200), 0.3)
    if change == "gaps":
        reference[: 7 * RATE].reshape(7, -1)[:, :800] = 0
    assert removed_db(device(echo, reference), 7.5) > 30


@pytest.mark.parametrize(("preset", "rate"), [("sphinx", 16000), ("telephone", 8000)])
@pytest.mark.parametrize("ppm", [0, 200])
def test_the_drift_that_it_finds_is_the_true_one(played, preset, rate, ppm):
    front = front_of(layout="MR", preset=preset)
    front.push(np.float32(32768 * at_rate(device(delayed(echo_of(played, 0, ppm), 0.1), played), RATE, rate)))
    assert abs(front.echo.learned.paths[0].drift) / HOP * 1e6 == pytest.approx(ppm, abs=25)


def test_music_in_stereo():
    left, right = (at_level(Studio(seed).music()[: 9 * RATE], 0.08) for seed in (1, 4))
    stereo = np.column_stack([left + right / 2, right + left / 2])
    echo = delayed(echo_of(stereo[:, 0], 0) + echo_of(stereo[:, 1], 1), 0.05)
    assert removed_db(device(echo, stereo), 3, layout="MRR") > 28


@pytest.mark.parametrize("skew", [-0.15, -0.06, -0.03, 0.03, 0.06, 0.15])
def test_two_references_whose_echoes_are_not_equally_late(played, skew):
    """An agent's voice and its background sound each pass a jitter buffer of their own."""
    other = played[::-1]
    echo = delayed(echo_of(played, 0), 0.3) + delayed(echo_of(other, 0), 0.3 + skew)
    assert removed_db(device(echo, np.column_stack([played, other])), 4, layout="MRR") > 28


@pytest.mark.parametrize("preset", ["sphinx", "kaldi", "telephone", "lhotse"])
@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_while_nothing_is_played_the_output_is_as_without_it(speech, preset, rate):
    x, fields = soxr.resample(speech, RATE, rate), {"preset": preset, "sample_rate": rate, "audio": True}
    wanted, got = process(x, **fields), process(np.column_stack([x, 0 * x]), layout="MR", **fields)
    np.testing.assert_array_equal(got.audio, wanted.audio)
    np.testing.assert_array_equal(got.features, wanted.features)


@pytest.mark.parametrize("voices", ["synthetic", "real"])
def test_with_headphones_nothing_is_changed(request, played, voices):
    """Real voices can resemble each other by chance, more than the two synthetic ones do."""
    if voices == "real":
        request.getfixturevalue("corpora")
        calls = (np.concatenate(takes) for _, takes in DEVICES["w-echo-none"].speakers())
    else:
        calls = (np.rint(32768 * device(near_end(14, start), played)) / 32768 for start in range(4))
    for x in calls:
        np.testing.assert_array_equal(fronted(x), x[:, 0])


@pytest.mark.parametrize("room", range(3))
def test_in_double_talk_the_near_end_is_kept_and_the_path_is_not_lost(played, room):
    """The near end is as loud as the echo, and talks from 4 to 10 s."""
    both = slice(4 * RATE, 10 * RATE)
    talker = np.pad(near_end(6, room), 4 * RATE)
    x = device(delayed(echo_of(played, room), 0.1) + talker, played)
    out = fronted(x)
    assert decibels(out[both]) > decibels(talker[both]) - 1
    assert decibels((out - talker)[both]) < decibels(talker[both]) - 14
    assert removed_db(x, 10.2, 11.2) > 30


def test_when_headphones_are_plugged_in_the_talker_is_soon_left_alone(played):
    talker = near_end(14) * (np.arange(len(played)) > 7 * RATE)
    x = device(delayed(echo_of(played, 0), 0.1) * (np.arange(len(played)) < 5 * RATE) + talker, played)
    assert decibels((fronted(x) - x[:, 0])[7 * RATE :]) < decibels(talker[7 * RATE :]) - 18


@pytest.mark.parametrize(("preset", "rate"), [("sphinx", 16000), ("telephone", 8000), ("kaldi", 48000)])
@pytest.mark.parametrize("target", ["classic", "neural"])
def test_the_devices_voice_is_not_speech_and_teaches_nothing(played, preset, rate, target):
    """The user has spoken first. Until a level is known, a residue 10 dB over the hiss can pass for speech."""
    config = Config(layout="MR", preset=preset, sample_rate=rate, target=target, focus="near", audio=True)
    speech, learned = [], []
    for room in range(6):
        x = at_rate(device(delayed(echo_of(played, room), 0.2), played), RATE, rate)
        processor = Processor(config)
        user = at_level(voice(0, 3, room), LEVEL)
        processor.process(at_rate(device(user, 0 * user), RATE, rate))
        processor.process(x[: 3 * rate])
        before, frames, after = processor.state(), processor.process(x[3 * rate :]), processor.state()
        speech.append(frames.speech > 0.5)
        assert decibels(frames.audio) < decibels(x[:, 0]) - 30
        counts = ("mean", "frames"), ("warp", "frames"), ("talker", "weight")
        learned.append([after.get(part, {}).get(n, 0) - before.get(part, {}).get(n, 0) for part, n in counts])
    assert np.mean(speech) < 0.01 and np.median(learned, axis=0).max() < 5


@settings(max_examples=12)
@given(
    st.lists(st.integers(0, 40000), max_size=9),
    st.sampled_from(["sphinx", "telephone"]),
    st.sampled_from(["MR", "MMR"]),
)
def test_the_output_does_not_depend_on_the_cuts(made_up, cuts, preset, layout):
    x = np.column_stack([np.roll(made_up[:, 0], 3), made_up])[:, -len(layout) :]
    whole, cut = (Processor(Config(layout=layout, preset=preset, sample_rate=RATE, audio=True)) for _ in range(2))
    for _ in range(2):
        wanted = whole.process(x)
        got = Frames.join([*map(cut.push, np.split(x, sorted(cuts))), cut.flush()])
        np.testing.assert_array_equal(got.audio, wanted.audio)
        assert len(got.audio) == len(x) * whole.config.output_rate // RATE


@pytest.mark.parametrize("layout", ["MR", "MM", "MMR"])
def test_utterances_of_any_length_come_out_whole_and_aligned(rng, layout):
    front = front_of(layout=layout)
    for length in (0, 1, 100, 255, 256, 257, 0, 700):  # Too short for an array to learn from.
        x = np.zeros((length, len(layout)), np.float32)
        x[:, : layout.count("M")] = rng.integers(-999, 999, (length, 1))
        out = front.push(x, True)
        assert len(out) == length and (length < 99 or np.corrcoef(out, x[:, 0])[0, 1] > 0.9)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_a_filter_is_late_by_what_it_says_and_the_front_by_under_64_ms(made_up, rate):
    x, config = at_rate(made_up, RATE, rate), Config(layout="MR", sample_rate=rate)
    each, whole = Filter(config), Filter(config)
    np.testing.assert_array_equal(np.concatenate([each(block) for block in np.array_split(x, 911)]), whole(x))
    assert each.delay - Filter(Config(sample_rate=rate)).delay <= 0.049 * rate


def test_priming_cancels_the_very_first_echo(played):
    """Its reference is late, which takes a cold canceller half a second to be sure of."""
    x = device(echo_of(played[RATE:], 0), delayed(played[RATE:], 0.1))[: 4 * RATE]
    fields = {"layout": "MR", "audio": True, "noise": "none", "warp": "none"}
    processor = Processor(Config(**fields))
    processor.prime(x)
    assert decibels(processor.process(x).audio[:RATE]) < decibels(process(x, **fields).audio[:RATE]) - 10


def conversation(played, tell):
    """The agent is handed 7 s at once, at 24 kHz. It is cut off after 3 s, and begins another turn at 5 s."""
    each, out = Filter(Config(layout="MR", noise="none", warp="none")), []
    sound = np.concatenate([played[: 3 * RATE], np.zeros(2 * RATE), played[7 * RATE :]])
    heard = delayed(echo_of(sound, 0), 0.15) + hiss(0, len(sound))
    for n, block in enumerate(heard.reshape(-1, 320)):
        if n in (0, 250):
            for piece in np.array_split(soxr.resample(np.split(played, 2)[n > 0], RATE, 24000), 9):
                each.played(piece, 24000)
        if n == 150 and tell:
            each.interrupted()
        out.append(each(block))
    return decibels(heard[6 * RATE :]) - decibels(np.concatenate(out)[6 * RATE :])


@pytest.mark.parametrize("tell", [True, False])
def test_played_audio_may_come_early_in_bursts_and_be_cut_short(played, tell):
    assert conversation(played, tell) > 30


def test_played_is_as_the_column_and_misuse_is_explained(made_up):
    by_column, by_call = Filter(Config(layout="MR")), Filter(Config(layout="MR"))
    by_call.played(made_up[:, 1], RATE)
    np.testing.assert_array_equal(by_call(made_up[:, 0]), by_column(made_up))
    with pytest.raises(AudioError, match="Leave their last column out"):
        by_call(made_up)
    for layout in (None, "RM", "MRR"):
        with pytest.raises(EvenvoiceError, match="ends in its only R"):
            Filter(Config(layout=layout)).played(made_up[:, 1], RATE)


def test_silence_full_scale_and_a_faint_reference_give_finite_output(made_up, rng):
    loud = np.sign(rng.standard_normal((RATE, 1))) * [1, 1]
    x = np.concatenate([made_up, np.zeros((RATE, 2)), loud, made_up * [0, 1], made_up * [1, 1e-5], made_up])
    assert np.isfinite(fronted(x)).all() and np.isfinite(fronted(x[:, [0, 0, 1]], "MMR")).all()


def test_on_real_devices_the_loudspeakers_words_are_gone_and_the_persons_stay(corpora):
    """Whisper's words for the reference are the loudspeaker's. In these four, Whisper hears them alone."""
    whisper_weights()
    shares, kept = [], 0
    for path in noises("double-talk-dev")[2:6]:
        x = soundfile.read(path)[0]
        theirs, before, after = (words(whisper.hear("tiny", y), english=True) for y in (x[:, 1], x[:, 0], fronted(x)))
        telling = {word for word in theirs if len(word) > 4}
        shares.append([len(telling & set(heard)) for heard in (before, after)])
        kept += len(set(after) - set(theirs))
    assert np.sum(shares, axis=0)[1] <= 1 < 5 < np.sum(shares, axis=0)[0] and kept > 30


def test_whisper_hears_the_talker_through_the_echo(corpora):
    whisper_weights()
    (utterances, takes), errors = next(DEVICES["w-echo-call"].speakers()), np.zeros(2)
    processor = Processor(Config(layout="MR", target="neural", audio=True))
    for utterance, x in zip(utterances[:3], takes, strict=False):
        errors += [
            word_errors(utterance.text, whisper.hear("tiny", y), english=True)
            for y in (x[:, 0], processor.process(x).audio)
        ]
    assert errors[1] < 0.3 * errors[0]

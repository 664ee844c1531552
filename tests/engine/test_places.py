"""The places: who is found where, through changes, and whom the focus keeps at an array."""

import numpy as np
import pytest

from benchmarks import meetings, turns
from benchmarks.signals import LEVEL, RATE, amplitude, at_level, heard_at, hiss
from evenvoice import Config, Processor
from evenvoice.engine.front.places import sources
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.io.audio.split import audio_of
from rigs import Studio
from support import decibels, process

PLAIN = {"noise": "none", "warp": "none", "audio": True}  # Only the front changes the sound.
pytestmark = pytest.mark.filterwarnings("ignore:The layout")


def split(x, prime=False, **fields):
    """(samples, talkers)."""
    config = Config(split=True, **PLAIN | fields)
    with audio_of(stream_utterance(Processor(config), [x.clip(-1, 1)], prime, not prime), config) as (_, blocks):
        return np.concatenate(list(blocks))


def envelope(x):
    """The compressed power in 16 bands, every 16 ms, less each band's mean."""
    power = np.abs(np.fft.rfft(x[: len(x) // 256 * 256].reshape(-1, 256) * np.hanning(256))) ** 2
    bands = power[:, 2:66].reshape(len(power), 16, 4).sum(axis=2) ** 0.2
    return (bands - bands.mean(axis=0)).ravel()


def envelope_correlation(x, dry):
    return np.corrcoef(envelope(x + 1e-5), envelope(dry))[0, 1] if x.any() else 0


def owners(channels, tracks, rounds):
    """For each sentence: its talker, the channel that has it best, how well, and how much of it another has."""
    for sentence in (each for one in rounds for each in one.sentences):
        scores = [
            envelope_correlation(channel[sentence.span], tracks[sentence.talker, sentence.span])
            for channel in channels.T
        ]
        yield sentence.talker, int(np.argmax(scores)), *sorted([*scores, 0])[:-3:-1]


@pytest.mark.parametrize("cast", [0, 7, 8])
@pytest.mark.parametrize("name", ["two at an array", "two lapel microphones", "a laptop and its loudspeaker", "a call"])
@pytest.mark.filterwarnings("ignore:The microphone also hears")
def test_each_of_two_who_overlap_keeps_one_channel_live(corpora, name, cast):
    x, rounds = meetings.MEETINGS[name](cast)
    tracks, channels = meetings.conversation(cast, 2, 0.5)[0], split(x)
    found, mixed = (np.array(list(owners(each, tracks, rounds))) for each in (channels, x.mean(1, keepdims=True)))
    assert len(channels) == len(x) and sorted(set(map(tuple, found[:, :2]))) in ([(0, 0), (1, 1)], [(0, 1), (1, 0)])
    assert found[:, 2].mean() > mixed[:, 2].mean() + 0.1 and (found[:, 3] < 0.5).all()


def two_at_an_array(seed, first, second, second_db):
    """The dry voices, each of which talks in one span of seconds, and what four microphones hear of them."""
    studio = Studio(seed)
    dry = [studio.voice(who, slice(RATE * start, RATE * end)) for who, (start, end) in enumerate((first, second))]
    x = studio.at_array(dry[0], tail_db=-6) + amplitude(second_db) * studio.at_array(dry[1], tail_db=-6)
    return dry, x + studio.hiss(4)


@pytest.mark.parametrize("seed", range(2))
def test_two_synthetic_voices_that_overlap_at_an_array_are_separated(seed):
    dry, x = two_at_an_array(seed, (0, 9), (3, 12), 0)
    channels, both = split(x, layout="MMMM"), slice(5 * RATE, 9 * RATE)
    assert channels.shape == (len(x), 2)
    for channel, own, other in zip(channels.T, dry, dry[::-1], strict=True):
        assert envelope_correlation(channel[both], own[both]) > envelope_correlation(x[both, 0], own[both]) + 0.15
        assert envelope_correlation(channel[both], other[both]) < envelope_correlation(x[both, 0], other[both]) - 0.25
    assert not channels[10 * RATE :, 0].any() and not channels[: 2 * RATE, 1].any()


def test_a_calls_tracks_are_seldom_taken_to_have_crosstalk(corpora):
    """Two who begin together after a pause can pass for it, for some seconds."""
    calls = (meetings.call(cast).samples[: 12 * RATE].clip(-1, 1) for cast in range(10))
    later = slice(8 * RATE, None)  # Both have spoken by then.
    assert sum(np.allclose(split(x)[later], x[later], atol=1e-6) for x in calls) >= 9


def test_four_talkers_are_found(corpora):
    """At the line, whose seats are in different directions."""
    x, rounds = meetings.table(2, (0, -2, 2, 0), 0.2)
    found = np.array(list(owners(split(x, prime=True), meetings.conversation(2, 4, 0.2)[0], rounds)))
    assert len(set(map(tuple, found[:, :2]))) == len(set(found[:, 1])) == 4


@pytest.mark.parametrize("cast", [6, 7, 8])
@pytest.mark.parametrize("name", ["one who changes seats", "two in turn, 20 dB apart"])
def test_with_no_overlap_a_sentence_is_whole_in_one_channel_and_in_the_mono_signal(corpora, name, cast):
    x, rounds = meetings.MEETINGS[name](cast)
    channels, mono = split(x, prime=True), process(x, **PLAIN).audio
    tracks = meetings.conversation(cast, len(rounds[0].sentences), 0)[0]
    for talker, _, span in (sentence for one in rounds for sentence in one.sentences):
        own, *others = channels[span].T[np.argsort(-decibels(channels[span], axis=0))]
        dry = tracks[talker, span]
        assert envelope_correlation(own, dry) > envelope_correlation(mono[span], dry) - 0.04
        assert envelope_correlation(mono[span], dry) > envelope_correlation(x[span, 0], dry)
        assert all(decibels(other) < decibels(own) - 15 for other in others)


@pytest.mark.parametrize("cast", range(3))
def test_a_lone_talker_in_noise_is_one_turn_that_is_as_good_as_the_mono_signal(corpora, cast):
    x, _ = meetings.table(3 * cast + cast, (0,), noise_db=-8)
    frames = process(x, layout="MMMM", split=True, **PLAIN)
    (turn,) = frames.turns
    dry = meetings.conversation(3 * cast + cast, 1, 0.5)[0][0]
    assert (turn.speaker, turn.start, len(turn.frames.audio)) == ("A", 0, len(x))
    assert envelope_correlation(turn.frames.audio, dry) > envelope_correlation(frames.audio, dry) - 0.01


def test_in_heavy_rain_the_beam_starts_though_one_microphone_hears_no_speech(corpora):
    gains, heard = [], []
    for cast in range(6):
        x, _ = meetings.table(cast, (0,), noise_db=5, noise="rain")
        dry = meetings.conversation(cast, 1, 0.5)[0][0]
        heard.append(np.mean(process(x[:, 0]).speech > 0.5))
        gains.append(
            envelope_correlation(process(x, layout="MMMM", **PLAIN).audio, dry) - envelope_correlation(x[:, 0], dry)
        )
    assert min(heard) < 0.05 and min(gains) > 0.06, (np.round(heard, 2), np.round(gains, 2))


def places_of(processor):
    return np.asarray(processor._core.front._device.separator.learned.sources.each)[sources.FIRST_PLACE :]


def from_afar(dry, delays):
    """A plane wave, which reaches each microphone that many samples late."""
    return np.column_stack([np.roll(dry, delay) for delay in delays])


def test_places_and_labels_are_let_go_so_that_a_long_meeting_stays_small(speech, rng):
    """Twenty places speak in turn. Then the last goes on alone, until the brief ones are forgotten."""
    words, processor = at_level(speech[16000:40000].astype(float), LEVEL), Processor(Config(layout="MMMM", split=True))
    labels = []
    for delays in rng.integers(-9, 10, (20, 4)):
        x = from_afar(np.pad(words, 12000), delays)
        labels += [turn.speaker for turn in processor.push(x + hiss(0, x.shape)).turns]
    assert set(labels) == set("ABCDEFGH") and np.count_nonzero(places_of(processor)["number"]) == 8
    places_of(processor)["silence"] += 15 * 60 * 63  # A quarter of an hour.
    processor.push(x + hiss(0, x.shape))
    assert np.count_nonzero(places_of(processor)["number"]) == 1


def test_a_talker_who_walks_slowly_stays_on_one_channel(speech):
    dry = at_level(speech.astype(float), LEVEL)
    clock, angle = np.arange(len(dry)), np.linspace(0, 1, len(dry))
    x = np.column_stack([np.interp(clock + 3 * np.cos(angle + m * np.pi / 2), clock, dry) for m in range(4)])
    assert split(x + hiss(0, x.shape), layout="MMMM").shape[1] == 1


def test_with_the_focus_a_televisions_place_is_muted_and_comes_back_when_it_is_forgotten(corpora):
    script = [turns.Turn("user", "near", 0, 12, -10), turns.Turn("nobody", "near", 0, 20, -10)]
    x, _ = turns.recording(script, 4, turns.places_at_array(4))
    processor = Processor(Config(layout="MMMM", focus="near", audio=True, split=True))
    processor.push(x[: 15 * RATE])
    muted = processor.push(x[15 * RATE : 25 * RATE])
    assert not muted.audio.any() and not muted.turns and np.mean(muted.dropped > 0.5) > 0.5
    processor.forget()
    assert np.mean(processor.push(x[25 * RATE :]).speech > 0.5) > 0.4


@pytest.mark.parametrize("seed", range(2))
def test_with_the_focus_a_synthetic_voice_that_talks_on_under_the_user_is_nulled_and_then_muted(seed):
    """It talks alone first, and so has a place of its own. Later it gets a second, which lets some moments through."""
    (user, _), x = two_at_an_array(seed, (2, 8), (0, 12), -10)
    near, everyone = (process(x, layout="MMMM", focus=focus, **PLAIN) for focus in ("near", "all"))
    both, alone = slice(6 * RATE, 8 * RATE), slice(9 * RATE, None)
    assert (
        envelope_correlation(near.audio[both], user[both])
        > envelope_correlation(everyone.audio[both], user[both]) + 0.02
    )
    assert decibels(near.audio[both]) > decibels(everyone.audio[both]) - 2
    assert np.mean(near.audio[alone] == 0) > 0.4 and np.mean(near.dropped[900:] > 0.5) > 0.4
    assert decibels(near.audio[alone]) < decibels(everyone.audio[alone]) - 20
    assert decibels(everyone.audio[alone]) > decibels(x[alone, 0]) - 6


@pytest.mark.parametrize("seed", range(2))
def test_with_the_focus_a_weaker_synthetic_voice_that_waits_for_its_turn_is_kept(seed):
    _, x = two_at_an_array(seed, (1, 6), (6, 12), -10)
    frames, second = process(x, layout="MMMM", focus="near", **PLAIN), slice(6 * RATE, None)
    assert frames.dropped.max() < 0.5 and decibels(frames.audio[second]) > decibels(x[second, 0]) - 6


def test_with_the_focus_a_weaker_person_who_takes_quick_turns_is_kept(corpora):
    is_first, dropped = np.arange(24 * RATE) % (3 * RATE) < 3 * RATE // 2, []
    for cast in range(6):
        voices, places = turns.talkers(), meetings.seats(cast)
        first = heard_at(np.resize(voices[cast], len(is_first)) * is_first, places[2])
        second = heard_at(np.resize(voices[cast + 4], len(is_first)) * ~is_first, places[1])
        x = at_level(first, LEVEL) + at_level(second, LEVEL / 2.5) + hiss(cast, first.shape)
        dropped.append(np.mean(process(x, layout="MMMM", focus="near").dropped > 0.5))
    assert np.mean(dropped) < 0.03, dropped


def test_a_quiet_channels_noise_is_never_a_talker(rng):
    """Nothing here is speech, and the arithmetic must still hold."""
    for x in (
        np.zeros((RATE, 3)),
        rng.uniform(-1, 1, (3 * RATE, 8)),
        np.pad(hiss(0, (RATE, 2)), ((RATE, RATE), (0, 0))),
    ):
        frames = process(x, layout="M" * x.shape[1], split=True, audio=True, focus="near")
        assert {turn.speaker for turn in frames.turns} <= {"A"}
        assert all(np.isfinite(each.audio).all() for each in (frames, *(turn.frames for turn in frames.turns)))

"""Where the endpointer finds turns: on made-up probabilities, on the project's own sample, and on real calls."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import endpoints, voices
from benchmarks.corpora import noises
from benchmarks.signals import RATE, amplitude
from evenvoice import Config, Frames, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.recognizers.segmentation.cutter import Cutter, Gap, Part
from evenvoice.recognizers.segmentation.endpoints import Endpointer
from evenvoice.recognizers.turn_rules import TurnRules

STRICT = TurnRules(silence=0.5, padding=0.3, keeps_doubtful=False)


def track(*runs):
    """From pairs of a probability and its frames."""
    return np.concatenate([np.full(frames, probability, np.float32) for probability, frames in runs])


def turns_in(x, rules=STRICT, speech=None):
    """Each turn's onset and end, in seconds."""
    frames, endpointer = Processor(Config(audio=True)).process(x), Endpointer(rules, RATE)
    edges = endpointer.push(frames.speech if speech is None else speech(frames.speech), to_int16(frames.audio))
    return np.reshape([frame for kind, frame in edges if kind in ("started", "closed")], (-1, 2)) / 100


@pytest.fixture(scope="module")
def sentence(speech):
    """Its first two seconds, which have no pause."""
    return speech[7200:37000] / 32768


def test_each_threshold_is_an_argument():
    speech = track((0, 100), (0.9, 50), (0, 40), (0.6, 50), (0, 200))

    def edges(**changes):
        return [frame for _, frame in Endpointer(replace(STRICT, **changes)).push(speech)]

    assert edges() == [70, 100, 240, 290]
    assert edges(padding=0, silence=1) == [100, 100, 240, 340]
    assert edges(silence=0.3) == [70, 100, 150, 180, 180, 190, 240, 270]
    assert edges(threshold=0.7) == [70, 100, 150, 200]
    assert edges(threshold=0.7, shortest=2) == [70, 100, 150, 300]
    assert edges(trailing=0.1) == [70, 100, 240, 250]
    assert edges(least_speech=0.6) == edges(threshold=1) == []


def test_a_blip_is_no_turn_but_the_recognizer_may_hear_it():
    speech = track((0, 100), (0.9, 6), (0, 200))
    assert Endpointer(STRICT).push(speech) == []
    assert [kind for kind, _ in Endpointer(TurnRules()).push(speech)] == ["opened", "closed"]


def test_speech_with_no_pause_is_cut_at_a_gap_after_30_s_or_else_at_60():
    for speech, end in (track((1, 4000), (0, 1), (1, 100)), 4001), (track((1, 6100)), 6000):
        edges = Endpointer(STRICT).push(speech)
        assert edges[3:5] == [("closed", end), ("opened", end)]


@given(
    st.lists(st.tuples(st.sampled_from([0, 0.6, 1]), st.integers(1, 150)), min_size=1, max_size=12),
    st.integers(1, 400),
    st.booleans(),
    st.sampled_from([STRICT, TurnRules(), TurnRules(silence=0.01, padding=0)]),
)
def test_every_frame_comes_out_once_and_the_cuts_do_not_depend_on_the_messages(runs, size, leaves_gaps, rules):
    speech = track(*runs)
    rows = np.arange(len(speech), dtype=np.float32)[:, None]

    def utterances(size):
        cutter, steps = Cutter(Config(), rules, leaves_gaps), []
        for start in range(0, len(speech), size):
            part = speech[start : start + size]
            steps += cutter.hear(Frames(rows[start : start + size], part, part, part, part[:0], part))
        steps = [step for step in steps + cutter.close() if isinstance(step, Gap | Part)]
        assert [row for step in steps for row in step.frames.features.ravel()] == list(range(len(speech)))
        ends = np.cumsum([len(step.frames) for step in steps])
        wanted = sum(len(step.frames) for step in steps if isinstance(step, Part))
        return wanted, [end for step, end in zip(steps, ends, strict=True) if isinstance(step, Part) and step.is_last]

    assert utterances(size) == utterances(len(speech))


def test_a_voice_that_the_speech_probability_misses_makes_a_turn_and_a_clatter_does_not(sentence, rng):
    x = np.pad(sentence, 3 * RATE)
    x = (x + 4 * sentence.std() * voices.rumble(len(x), rng)) / 4
    x[6 * RATE : 6 * RATE + 2400] += rng.normal(0, 0.1, 2400)
    ((onset, end),) = turns_in(x, speech=np.zeros_like)
    assert onset == pytest.approx(3, abs=0.3) and 4.9 < end < 5.6
    assert not len(turns_in(x, replace(STRICT, threshold=0.8), np.zeros_like))


def in_noise(parts, noise, snr_db=10):
    """The parts, each followed by 4 s. Their starts come too."""
    x = np.concatenate([np.zeros(RATE), *(np.pad(part, (0, 4 * RATE)) for part in parts)])
    starts = 1 + np.cumsum([0, *(len(part) / RATE + 4 for part in parts[:-1])])
    return x + np.resize(noise, len(x)) * parts[0].std() / noise.std() / amplitude(snr_db), starts


@pytest.mark.parametrize("rules", [STRICT, TurnRules()], ids=["Realtime", "a stream"])
def test_ten_utterances_in_a_cafe_are_ten_turns(sentence, corpora, rules):
    x, starts = in_noise([sentence] * 10, soundfile.read(noises("home")[0])[0])
    frames = Processor(Config(audio=True)).process(x)
    edges = Endpointer(rules, RATE).push(frames.speech, to_int16(frames.audio))
    stops = [frame / 100 for kind, frame in edges if kind == "stopped"]
    np.testing.assert_allclose(stops, starts + len(sentence) / RATE, atol=0.5)


def test_turns_are_found_again_after_the_gain_drops_and_after_music_sets_in(sentence, corpora):
    babble, music = (soundfile.read(path)[0] for path in (noises()[0], noises("home")[2]))
    x, starts = in_noise([sentence] * 10, babble)
    x[round(starts[3] - 2) * RATE :] /= 10
    later = x[round(starts[6] - 2) * RATE :]
    later += np.resize(music, len(later)) * sentence.std() / music.std() / 20
    found, ends = turns_in(x), starts + len(sentence) / RATE
    for start, end in zip(starts, ends, strict=True):
        (own,) = (turn for turn in found if turn[0] < end and turn[1] > start + 0.5)
        assert own[0] < start + 0.4 and end < own[1] < end + 1.2


@pytest.mark.parametrize("background", endpoints.BACKGROUNDS)
def test_a_real_calls_turns_end_on_time(corpora, background):
    scores = [endpoints.judged(endpoints.evenvoice(x, 0.1), spans) for x, spans in endpoints.tracks(background)]
    waits = np.concatenate([waits for waits, _, _ in scores]) - 0.04  # For the longer messages.
    assert np.median(waits) < 0.7 and np.percentile(waits, 90) < 1.2
    assert sum(missed for _, missed, _ in scores) <= 5

"""Speech against everything else, wrong estimates, and cold starts."""

import numpy as np
import pytest
import soundfile
import soxr

from evenvoice import Config, Frames, Processor
from evenvoice.presets import MODELS
from evenvoice.training.classic.measure import speech_frames
from support import PLAIN, process, speakers_of, tone

KEYS = [(697, 1209), (770, 1336), (852, 1477), (941, 1336)]
TONES = {
    "ringing": tone((440, 480), 2, 6, 12),
    "British ringing": tone((400, 450), 0.4, 0.6, 6),
    "busy": tone((480, 620), 0.5, 1, 6),
    "European busy": tone((425,), 0.5, 1, 6),
    "keys": np.concatenate([tone(pair, 0.1, 0.25, 0.25) for pair in KEYS * 5]),
}


@pytest.mark.parametrize("preset", MODELS)
@pytest.mark.parametrize("hiss", [0, 1e-3])
@pytest.mark.parametrize("name", TONES)
def test_a_tone_is_not_speech_and_moves_neither_the_warp_nor_the_mean(speech, rng, name, hiss, preset):
    sound = TONES[name] + hiss * rng.standard_normal(len(TONES[name]))
    config = Config(preset=preset, sample_rate=16000)
    processor = Processor(config)
    assert np.mean(processor.process(sound).speech > 0.5) < 0.02
    after, alone = processor.process(speech), Processor(config).process(speech)
    assert after.warp[-1] == pytest.approx(alone.warp[-1], abs=0.02)
    before = processor.state()
    assert np.ptp(processor.process(sound).warp) < 0.01
    np.testing.assert_allclose(processor.state()["mean"]["mean"], before["mean"]["mean"], atol=0.1)


@pytest.mark.parametrize("name", TONES)
def test_a_tone_straight_after_speech_on_a_noisy_line_hardly_counts(speech, rng, name):
    processor = Processor()
    warp = processor.push(speech).warp[-1]
    during = processor.process(TONES[name] + 0.01 * rng.standard_normal(len(TONES[name])))
    assert np.abs(during.warp - warp).max() < 0.02


@pytest.mark.parametrize("name", ["home/music", "home/kitchen", "noise/chainsaw", "noise/helicopter", "noise/rain"])
def test_a_noise_with_no_voices_is_seldom_taken_for_speech(corpora, name):
    assert np.mean(process(soundfile.read(corpora / f"{name}.flac")[0]).speech > 0.5) < 0.05


@pytest.mark.parametrize(("corpus", "gain", "most"), [("an4", 1, 0.03), ("an4", 0.03, 0.03), ("children", 1, 0.05)])
def test_little_speech_is_lost(corpora, corpus, gain, most):
    voices = list(speakers_of(corpora / f"{corpus}-dev").values())[:14]
    loud = np.concatenate([speech_frames(process(x, features="fbank", **PLAIN).features) for x in voices])
    assert np.mean(np.concatenate([process(gain * x).speech for x in voices])[loud] < 0.5) < most


@pytest.mark.parametrize("faster", [1, 1.25], ids=["a child", "the end of the range"])
def test_a_wrong_estimate_heals_within_2_s_of_speech(corpora, faster):
    misled = Processor()
    misled.process(soxr.resample(next(iter(speakers_of(corpora / "children-dev").values())), 16000 * faster, 16000))
    gaps = []
    for x in speakers_of(corpora / "an4-dev").values():
        right, healing = process(x), Processor(state=misled.state()).process(x)
        after = np.searchsorted(np.cumsum(right.speech > 0.5), 200)
        gaps.append(np.abs(healing.warp[[0, after]] - right.warp[-1]))
    assert np.mean(gaps, axis=0)[0] > 0.15
    assert np.mean(gaps, axis=0)[1] < 0.07


def test_priming_is_an_utterance_with_no_output(speech):
    config = Config(sample_rate=22050, audio=True, deltas=1)
    primed, twice = Processor(config), Processor(config)
    assert primed.prime(speech) is None
    twice.process(speech)
    np.testing.assert_array_equal(primed.process(speech).audio, twice.process(speech).audio)


def test_priming_in_mid_utterance_loses_no_frame(speech):
    processor = Processor(Config(audio=True))
    first = processor.push(speech[:5001])
    processor.prime(speech)
    whole = Frames.join([first, processor.process(speech[5001:])])
    assert (len(whole), len(whole.audio)) == (len(process(speech)), len(speech))

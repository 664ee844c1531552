"""Features that are wider than the model's bands."""

import numpy as np
import pytest
import soundfile
import soxr

from evenvoice import Config, Processor
from support import PLAIN, process, speakers_of

CLASSIC = {"preset": "lhotse", "target": "classic", "cmn": True}


def lhotse(x, **fields):
    return process(x, **CLASSIC | PLAIN | fields).features


def distance(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def test_each_preset_has_its_own_features_unless_told():
    assert [Config(preset=name).dim for name in ("kaldi", "kaldi-hires", "lhotse")] == [13, 40, 80]
    assert Config(preset="lhotse", features="mfcc", deltas=1).dim == 26
    assert Config(preset="kaldi-hires", bands=30).dim == 30


@pytest.mark.parametrize("noise", ["babble", "chainsaw", "helicopter", "rain", "waves"])
def test_noise_at_5_db_is_taken_out_of_80_bands(corpora, noise):
    sound, before, after = soundfile.read(corpora / f"noise/{noise}.flac")[0], [], []
    for voice in speakers_of(corpora / "librispeech-dev").values():
        x = voice[:160000] / 2
        noisy = x + np.resize(sound, len(x)) * x.std() / sound.std() / 10**0.25
        before.append(distance(lhotse(noisy), lhotse(x)))
        after.append(distance(lhotse(noisy, noise="vts"), lhotse(x)))
    assert np.mean(after) < 0.7 * np.mean(before)


def test_harmonics_survive_the_noise_gain_and_move_with_the_warp(rng):
    t = np.arange(32000) / 16000

    def voice(pitch):
        return sum(np.cos(2 * np.pi * pitch * k * t) / k for k in range(1, 15)) * np.sin(2 * np.pi * t) ** 2 / 20

    def ripple(x, **fields):
        return np.diff(lhotse(x + 1e-3 * rng.standard_normal(len(t)), **fields)[25::50, 3:30].mean(axis=0))

    assert np.corrcoef(ripple(voice(240), noise="vts"), ripple(voice(240)))[0, 1] > 0.95
    assert np.corrcoef(ripple(voice(240), warp=1.2), ripple(voice(200)))[0, 1] > 0.95
    assert np.corrcoef(ripple(voice(240)), ripple(voice(200)))[0, 1] < 0.5


@pytest.mark.parametrize("factor", [0.88, 1.15])
def test_resampled_speech_is_brought_back_towards_the_original(corpora, factor):
    shares = []
    for voice in speakers_of(corpora / "librispeech-dev").values():
        x, distances = voice[:320000], {}
        for warp in ("none", "auto"):
            original = process(x, **CLASSIC, warp=warp)
            moved = process(soxr.resample(x, 16000 * factor, 16000), **CLASSIC, warp=warp).features
            spoken = np.flatnonzero(original.speech[:-5] > 0.9)
            distances[warp] = distance(moved[np.rint(spoken / factor).astype(int), :70], original.features[spoken, :70])
        shares.append(distances["auto"] / distances["none"])
    assert max(shares) < 0.9
    assert np.mean(shares) < 0.7


def test_the_mean_of_speech_is_taken_out_of_every_band_whatever_the_level(speech):
    x = np.tile(speech / 32768, 4)
    loud, quiet = (process(y, **CLASSIC) for y in (x, x / 30))
    means = loud.features[loud.speech > 0.9][-600:].mean(axis=0)
    assert np.ptp(means) < 1.3 < np.ptp(lhotse(x, noise="vts")[loud.speech > 0.9].mean(axis=0)) / 3
    assert distance(loud.features, quiet.features) < 0.05


def test_a_state_and_a_model_serve_all_presets_of_one_model(speech):
    first = Processor(Config(**CLASSIC))
    warp = first.process(speech).warp[-1]
    for fields in ({"preset": "kaldi"}, {"preset": "kaldi-hires"}, {"preset": "lhotse", "bands": 64}):
        config = Config(**fields, target="classic")
        assert Processor(config, first.state()).process(speech).warp[0] == pytest.approx(warp, abs=0.011)

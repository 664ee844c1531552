"""VTS, its tracker and its band-gain network: the kernels against NumPy, and the whole against a known noise."""

import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats
import soundfile
from numba import njit  # Only compiled code knows the size of a record's array, which some kernels need.

from benchmarks.signals import amplitude
from evenvoice import Config, Processor
from evenvoice.engine import gains
from evenvoice.engine.compiled.records import BANDS, allocate, fill, floats, layout
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.estimate import LOOK_AHEAD
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.model.tables import build_tables
from evenvoice.engine.noise import cepstral, gain_network, tracker, vts
from evenvoice.engine.speaker import restoration, snr
from evenvoice.engine.spectrum.cepstra import cosine_basis
from evenvoice.training.classic.gain_network import Pass
from support import PLAIN, process, speakers_of

MODEL = model_for(Config())
TABLES = build_tables(MODEL, True, "sinc", "cepstral")
CLEAN, GMM = TABLES.analysis.clean, MODEL.gmm("clean")


class Mixture:
    """A channel, a noise and some frames, and the noisy GMM worked out in NumPy."""

    def __init__(self, rng):
        self.h, self.n, self.variance = 10 + rng.random(25), 9 + rng.random(25), 0.2 + rng.random(25)
        self.ys = np.logaddexp(self.h + GMM.means[:8] + rng.standard_normal((8, 25)), self.n)
        self.learned, self.tracker = allocate(tracker.Noise), allocate(tracker.Tracker)
        self.v = allocate(layout(y=floats(BANDS), gain=floats(BANDS)))
        for name, values in {"channel": self.h, "noise": self.n, "noise_variance": self.variance}.items():
            fill(self.learned[name], values)
        fill(self.v.y, self.ys[0])
        tracker.begin_utterance(CLEAN, self.learned, self.tracker)
        self.offsets = np.log1p(np.exp(self.n - self.h - GMM.means))
        self.slopes, self.means = np.exp(-self.offsets), GMM.means + self.h + self.offsets
        self.variances = self.slopes**2 * GMM.variances + (1 - self.slopes) ** 2 * self.variance

    def scores(self, y):
        return scipy.stats.norm.logpdf(y, self.means, np.sqrt(self.variances)).sum(axis=1)


def test_the_papers_gains(rng):
    s = Mixture(rng)
    y, noisy = s.ys[0], s.tracker.noisy
    posteriors = scipy.special.softmax(s.scores(y) + np.log(GMM.weights))
    vts.filter_posteriors(CLEAN, noisy, s.v.y)
    vts.zero_order_gain(CLEAN, noisy, s.v.gain)
    np.testing.assert_allclose(s.v.gain[:25], -posteriors @ s.offsets, atol=1e-3)
    vts.first_order_gain(CLEAN, noisy, s.v.y, s.v.gain)
    x = posteriors @ (GMM.means + s.slopes * GMM.variances / s.variances * (y - s.means))
    np.testing.assert_allclose(s.v.gain[:25], x + s.h - y, atol=1e-3)


def test_the_cepstral_gain(rng):
    s, noisy, dct = Mixture(rng), allocate(cepstral.NOISY), cosine_basis(25)[:, :13]
    cepstral.linearize(TABLES.cepstral, noisy, s.learned.channel, s.learned.noise, s.learned.noise_variance)
    njit(lambda clean, noisy, v: cepstral.zero_order_gain(clean, noisy, v.y, v.gain))(TABLES.cepstral, noisy, s.v)
    offsets = np.log1p(np.exp((s.n - s.h - GMM.means) @ dct @ dct.T))
    slopes = np.exp(-offsets) @ dct**2
    variances = slopes**2 * MODEL.arrays["clean_cepstral_variances"] + (1 - slopes) ** 2 * (s.variance @ dct**2)
    scores = scipy.stats.norm.logpdf(s.ys[0] @ dct, (GMM.means + s.h + offsets) @ dct, np.sqrt(variances)).sum(axis=1)
    wanted = -scipy.special.softmax(scores + np.log(GMM.weights)) @ offsets @ dct @ dct.T
    np.testing.assert_allclose(s.v.gain[:25], wanted, atol=1e-3)


def test_the_forward_filter_and_the_trackers_step(rng):
    s, belief, beliefs = Mixture(rng), GMM.weights, []
    observe = njit(lambda clean, learned, state, v: tracker.observe(clean, learned, state, v.y))
    for y in s.ys:
        fill(s.v.y, y)
        observe(CLEAN, s.learned, s.tracker, s.v)
        belief = scipy.special.softmax(
            np.log(belief @ MODEL.arrays["clean_transitions"]) + vts.ACOUSTIC_SCALE * s.scores(y)
        )
        beliefs.append(belief[:, None])
        np.testing.assert_allclose(s.tracker.gain[:25], -belief @ s.offsets, atol=1e-3)

    def total(terms):
        return (np.array(beliefs) * terms).sum(axis=(0, 1))

    gaps, speech = s.ys[:, None] - s.means, MODEL.arrays["clean_speech"][:, None]
    share = (1 - s.slopes) ** 2 * s.variance / s.variances
    noise = s.n + total(share / (1 - s.slopes) * gaps) / (total(share) + tracker._NOISE_PRIOR)
    growth = total(share * (gaps**2 / s.variances - 1)) / (total(share**2) + tracker._VARIANCE_PRIOR)
    gradient, curvature = total(speech * s.slopes * gaps / s.variances), total(speech * s.slopes**2 / s.variances)
    level = gradient.sum() / (curvature.sum() + 25 * tracker._LEVEL_PRIOR)
    channel = s.h + level + (gradient - level * curvature) / (curvature + tracker._SHAPE_PRIOR)

    fill(s.learned.minima, np.tile(noise - 1, (4, 1)))  # No bound bites.
    s.learned.peak = 2.5
    tracker.step(CLEAN, s.learned, s.tracker)
    np.testing.assert_allclose(s.learned.noise[:25], noise, atol=1e-3)
    np.testing.assert_allclose(s.learned.noise_variance[:25], s.variance * (1 + growth), atol=1e-3)
    np.testing.assert_allclose(s.learned.channel[:25], channel, atol=1e-3)


def test_the_integer_network_is_the_trained_one(rng):
    arrays = MODEL.arrays
    weights = {f"{name}_weights": arrays[f"{name}_weights"] * arrays[f"{name}_scales"] for name in gain_network.SHAPES}
    inputs = rng.standard_normal((30, 1, gain_network.INPUTS)).astype(np.float32) / 2
    wanted = Pass({**arrays, **weights}, inputs, np.zeros((1, gain_network.WIDTH), np.float32)).outputs[:, 0]
    state, kept, got = allocate(gain_network.GainWork), allocate(layout(memory=floats(gain_network.WIDTH))), []
    advance = njit(lambda weights, state, kept: gain_network.advance(weights, state, kept.memory))
    for row in inputs[:, 0]:
        state.inputs = row.reshape(2, -1)
        advance(TABLES.gain_network, state, kept)
        gain_network.predict(TABLES.gain_network, state, LOOK_AHEAD)
        got.append(state.correction.copy())
    np.testing.assert_allclose(got[LOOK_AHEAD:], wanted, atol=0.03)
    assert state.speech == pytest.approx(scipy.special.expit(wanted[-1, gain_network.SPEECH_LANE]), abs=0.01)


def test_restoration_and_the_snr(rng):
    s, learned = Mixture(rng), allocate(snr.SpeechLevel)
    weights = TABLES.waveform_weights[:25]
    update = njit(lambda learned, noise, tables, v: snr.update(learned, noise, tables.waveform_weights, load(v.y), 1.0))
    got = update(learned, s.learned, TABLES, s.v)
    assert got == pytest.approx(
        10 * np.log10(weights @ np.exp(s.ys[0]) / (weights @ np.exp(s.n + s.variance / 2))), abs=0.01
    )
    restore = njit(
        lambda y, mean, used: store(
            y.y, load(y.y) + restoration.restoration_gain(load(y.y) - load(mean.channel), 0.0, used.used)
        )
    )
    restore(s.v, s.learned, CLEAN)
    z = np.logaddexp(s.ys[0] - s.h, restoration._FLOOR)
    np.testing.assert_allclose(s.v.y[:25], s.h + z + restoration._MAX_STRETCH * (z - z.mean()), atol=1e-4)
    assert restoration.shrinkage(1.3) == pytest.approx(1 - restoration._SHRINKAGE * np.log(1.3 / 1.1))
    assert [4.343 * gains.gain_floor(db) for db in (0, 27, 60)] == pytest.approx([-30.4, -20, -13], abs=0.1)


def test_cleaned_pauses_are_no_emptier_than_the_floor(speech, rng):
    """Without restoration they reach nearly 52 dB under the mean."""
    noisy = (speech + speech.std() * rng.standard_normal(len(speech))) / 32768
    assert process(noisy, features="fbank", warp="none").features.min() > restoration._FLOOR


def test_audio_is_brought_to_one_level_and_colour_but_never_turned_up(speech):
    def spectrum(x, **fields):
        audio = process(np.tile(x, 3), audio=True, target="classic", **fields).audio[-len(x) :]
        return np.log(np.exp(energies(audio)).mean(axis=0))

    loud = speech / np.abs(speech).max() / 2
    dull = scipy.signal.lfilter([0.4], [1, -0.6], loud)
    np.testing.assert_allclose(spectrum(loud), spectrum(loud / 2), atol=0.2)
    assert np.ptp(spectrum(dull) - spectrum(loud)) < 0.5 * np.ptp(
        np.subtract(*(spectrum(x, cmn=False) for x in (dull, loud)))
    )
    np.testing.assert_allclose(
        spectrum(loud / 300, warp="none"), spectrum(loud / 300, warp="none", cmn=False), atol=0.01
    )


def energies(x, **fields):
    return process(x, features="fbank", **{**PLAIN, **fields}).features


def noise_error_db(processor, noise):
    return 4.343 * np.mean(processor.state()["noise"]["noise"][:25] - energies(noise).mean(axis=0))


@pytest.mark.parametrize(("before", "after"), [(20, 5), (5, 20), (0, 15)])
def test_a_step_in_the_noise_during_speech_is_followed_in_2_s(corpora, rng, before, after):
    for voice in speakers_of(corpora / "librispeech-dev").values():
        x, processor = voice[: 8 * 16000] / 2, Processor()
        noise = (
            x.std() * rng.standard_normal(len(x)) * 10 ** (-np.where(np.arange(len(x)) < 6 * 16000, before, after) / 20)
        )
        processor.push(x + noise)
        assert abs(noise_error_db(processor, noise[-16000:])) < 3


def test_a_stream_need_not_start_silent(corpora, rng):
    for voice in speakers_of(corpora / "librispeech-dev").values():
        x = voice[np.abs(voice[:48000]).argmax() :][:32000] / 2
        processor, noise = Processor(), x.std() / 3 * rng.standard_normal(len(x))
        processor.push(x + noise)
        assert abs(noise_error_db(processor, noise)) < 3


@pytest.mark.parametrize("preset", ["sphinx", "kaldi", "telephone"])
def test_every_method_brings_noisy_speech_nearer_the_clean_and_the_tuned_one_most(corpora, preset):
    x = np.concatenate([voice[:160000] for voice in speakers_of(corpora / "an4-dev").values()][:4])
    noise = np.resize(soundfile.read(corpora / "noise/waves.flac")[0], len(x))
    noisy, same = x + noise * x.std() / noise.std() / 2, {"preset": preset, "sample_rate": 16000}
    clean = energies(x, **same)
    floor = np.quantile(clean, 0.4, axis=0)
    errors = {
        method: np.mean((np.logaddexp(energies(noisy, noise=method, **same), floor) - np.logaddexp(clean, floor)) ** 2)
        for method in ("none", "vts0", "vts1", "vts-cepstral", "vts")
    }
    assert max(errors["vts0"], errors["vts1"], errors["vts-cepstral"]) < 0.6 * errors["none"]
    assert errors["vts"] == min(errors.values())


def test_the_snr_follows_the_true_one(corpora, rng):
    x = next(iter(speakers_of(corpora / "librispeech-dev").values()))[:320000] / 2
    for true_db in (5, 15):
        frames = process(x + x.std() * amplitude(-true_db) * rng.standard_normal(len(x)))
        assert np.median(frames.snr_db[500:]) == pytest.approx(true_db, abs=4)


def test_noise_alone_is_not_speech_and_does_not_move_the_warp(speech, rng):
    processor = Processor()
    spoken = processor.process(speech)
    hiss = processor.process((200 * rng.standard_normal(160000)).astype(np.int16))
    assert np.mean(spoken.speech > 0.5) > 0.4
    assert hiss.speech[200:].max() < 0.5
    assert np.abs(hiss.warp - spoken.warp[-1]).max() < 0.005

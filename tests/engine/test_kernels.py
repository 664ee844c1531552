"""Each compiled kernel of the feature path, against the same formula in NumPy."""

import numba
import numpy as np
import pytest
import scipy.fft
import scipy.special

from evenvoice.engine.compiled import dense, maths
from evenvoice.engine.compiled.records import BANDS, allocate, fill, floats, layout
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.outputs.deltas import with_deltas
from evenvoice.engine.speaker import mean
from evenvoice.engine.spectrum import analyser, fft, interpolation, mel
from evenvoice.engine.spectrum.cepstra import cosine_basis
from evenvoice.presets import MODELS, PRESETS
from support import PLAIN, process


def test_elementary_functions():
    @numba.njit
    def apply(r):
        store(r.exp, maths.exp(load(r.x)))
        store(r.log, maths.log(load(r.exp)))
        store(r.added, maths.log_add(load(r.x), 0.5 * load(r.x)))
        probabilities, total = maths.softmax(load(r.x))
        store(r.softmax, probabilities)
        return total

    r = allocate(layout(**dict.fromkeys(["x", "exp", "log", "added", "softmax"], floats(256))))
    r.x = np.linspace(-39, 39, 256)
    x = r.x.astype(float)
    assert apply(r) == pytest.approx(scipy.special.logsumexp(x), abs=1e-4)
    np.testing.assert_allclose(r.exp, np.exp(x), rtol=6e-6)
    np.testing.assert_allclose(r.log, x, atol=1e-5)
    np.testing.assert_allclose(r.added, np.logaddexp(x, x / 2), atol=1e-5)
    np.testing.assert_allclose(r.softmax, scipy.special.softmax(x), atol=1e-6)


@pytest.mark.parametrize("kind", ["random", "sparse", "the largest sums"])
def test_a_dense_layer_is_exact_in_integers(rng, kind):
    weights, x = rng.integers(-127, 128, (384, 128)), rng.integers(-31 * 1024, 31 * 1024, 384)
    if kind == "sparse":
        x *= rng.random(384) < 0.3
    elif kind == "the largest sums":  # The whole int16s' products overflow, and must cancel.
        weights, x = np.tile(rng.choice([-127, 127], 128), (384, 1)), np.full(384, 31 * 1024)
    r = allocate(layout(layer=dense.layer(384, 128), x=dense.quantized_rows(3), y=floats(128)))
    dense.prepare(
        r.layer, {"a_weights": np.int8(weights), "a_scales": np.full(128, 1024), "a_biases": np.zeros(128)}, "a"
    )
    r.x = x.reshape(3, 128)
    numba.njit(lambda r: store(r.y, dense.affine(r.layer, r.x, 0)))(r)
    np.testing.assert_array_equal(r.y, np.float32(x @ weights))


@pytest.mark.parametrize("preset", [PRESETS[name] for name in MODELS], ids=MODELS)
def test_interpolation_in_tiles_is_the_whole_matrix(preset, rng):
    table, matrix = allocate(interpolation.TABLE), mel.interpolation(preset, mel.bin_frequencies(preset))
    interpolation.prepare(table, preset)
    log_gains, power = rng.standard_normal(BANDS, np.float32), rng.random(fft.BINS, np.float32)
    gains, energies = np.empty_like(power), np.empty_like(log_gains)
    interpolation.to_bins(table, log_gains, 0.5, gains)
    interpolation.to_bands(table, power, gains, energies)
    np.testing.assert_allclose(gains, np.exp(0.5 * log_gains[: preset.bands] @ matrix), rtol=1e-5)
    np.testing.assert_allclose(energies, np.pad(matrix @ (power * gains), (0, BANDS - preset.bands)), rtol=1e-5)


def test_fft_and_its_inverse(rng):
    plan, t = allocate(fft.PLAN), allocate(fft.Transform)
    fft.prepare(plan)
    t.samples = x = rng.standard_normal(fft.SIZE)
    fft.forward(plan, t)
    np.testing.assert_allclose(np.append(t["real"] + 1j * t["imag"], t.last_real), np.fft.rfft(x), atol=3e-5)
    t.samples = 0
    fft.inverse(plan, t)
    np.testing.assert_allclose(t.samples, x, atol=2e-6)


def analysed(preset, x):
    tables, frame = allocate(analyser.Analyser), allocate(analyser.Frame)
    analyser.prepare(tables, preset)
    analyser.measure_energies(tables, frame, x.astype(np.float32))
    analyser.measure_periodicity(tables, frame)
    return tables, frame


@pytest.mark.parametrize("preset", [PRESETS[name] for name in MODELS], ids=MODELS)
def test_energies_and_periodicity(preset, speech):
    x = speech[16000 : 16001 + preset.window].astype(float)
    tables, frame = analysed(preset, x)
    x -= x[1:].mean() * (preset.dialect == "kaldi")
    power = np.abs(np.fft.rfft((x[1:] - 0.97 * x[:-1]) * tables.window[: preset.window], 512))[:256] ** 2
    bank = mel.filter_bank(preset)
    np.testing.assert_allclose(frame.log_mel[: preset.bands], np.log(bank @ power + preset.energy_floor), atol=1e-3)

    correlation = np.fft.irfft(np.append(power**0.25 * tables.harmonic_weight, 0))[:256]
    lag = np.argmax(correlation * tables.pitch_lags)
    assert (frame.period, frame.periodicity) == pytest.approx(
        (lag / preset.hop, correlation[lag] / correlation[0]), rel=1e-3
    )
    combed = bank @ (power * np.cos(2 * np.pi * lag * np.arange(256) / 512)) / (bank @ power)
    np.testing.assert_allclose(frame.band_periodicity[: preset.bands], combed, atol=1e-3)
    shares = bank / bank.sum(axis=1, keepdims=True)
    flatness = np.log((shares @ power**0.25) ** 4 / (shares @ power))
    np.testing.assert_allclose(frame.flatness[: preset.bands], flatness, atol=1e-3)


@pytest.mark.parametrize("period", [50, 80, 125])
def test_a_pulse_trains_pitch_is_found(period):
    _, frame = analysed(PRESETS["sphinx"], 9000.0 * (np.arange(411) % period == 20))
    assert frame.period * 160 == pytest.approx(period, abs=1)


def test_the_cosine_basis_is_scipys():
    np.testing.assert_allclose(cosine_basis(23).T, scipy.fft.dct(np.eye(23), axis=0, norm="ortho"), atol=1e-12)


def test_deltas(rng):
    x = rng.standard_normal((30, 4))
    padded = np.pad(x, ((4, 4), (0, 0)), "edge")

    def slope(v):
        return (2 * (v[4:] - v[:-4]) + v[3:-1] - v[1:-3]) / 10

    np.testing.assert_allclose(with_deltas(x), np.hstack([x, slope(padded)[2:-2], slope(slope(padded))]), atol=1e-6)


def test_the_mean_is_a_weighted_one_drawn_towards_its_prior(rng):
    learned = allocate(mean.RunningMean)
    v = allocate(layout(**dict.fromkeys(["x", "usual", "guess", "used"], floats(BANDS))))
    x, weights = 10 + rng.standard_normal((200, 25)), np.append(rng.random(199), 1)
    usual = rng.standard_normal(25) / 2
    fill(v.usual, usual)
    fill(v.guess, np.full(25, 8.5))
    fill(v.used, np.ones(25))
    update = numba.njit(
        lambda learned, v, weight: mean.update(learned, load(v.x), weight, v.usual, v.guess, 0.5, v.used)
    )
    for row, weight in zip(x, weights, strict=True):
        fill(v.x, row)
        update(learned, v, weight)
    weights *= np.append(np.cumprod(1 - weights[:0:-1] / mean._MEMORY)[::-1], 1)
    prior, count = usual - usual.mean() + 9, weights.sum()
    excess, doubt = weights @ (x - prior), 1 - count / mean._MEMORY
    level, shape = excess.mean(), excess - excess.mean()
    wanted = prior + level / (count + doubt * mean._LEVEL_PRIOR) + shape / (count + doubt * mean._SHAPE_PRIOR)
    np.testing.assert_allclose(learned["mean"][:25], wanted, atol=1e-3)


@pytest.mark.parametrize(("preset", "size", "hop"), [("sphinx", 96, 32), ("telephone", 48, 16)])
def test_the_scale_cepstrum_follows_the_paper(preset, size, hop, speech):
    p, x = PRESETS[preset], speech[16000:17000].astype(float)
    frame = x[: p.window] - x[: p.window].mean()
    subframes = np.lib.stride_tricks.sliding_window_view(frame, size)[::hop] * np.hamming(size)
    s = np.mean([np.correlate(each, each, "full") for each in subframes], axis=0) * np.hamming(2 * size - 1)
    bands = [(100, 240, 8), (240, 550, 12), (550, 1280, 21), (1280, 3000, 35), (3000, 7000, 52)]
    hertz = np.concatenate([low * (high / low) ** (np.arange(n) / n) for low, high, n in bands])
    hertz = hertz[hertz < 7000 * p.rate / 16000]
    envelope = np.abs(np.exp(-2j * np.pi * np.outer(hertz, np.arange(len(s))) / p.rate) @ s)
    wanted = np.abs(np.fft.fft(np.log(envelope * np.sqrt(hertz)), 256))[:13] / np.sqrt(len(hertz))
    got = process(speech[16000:17000], preset=preset, features="scale-cepstrum", **PLAIN).features[0]
    np.testing.assert_allclose(got, wanted, atol=0.02)

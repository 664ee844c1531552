"""Each compiled signal kernel of the front, against the same equations in NumPy."""

from itertools import pairwise
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scipy.signal
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.signals import heard_at
from evenvoice.engine.compiled.records import allocate
from evenvoice.engine.front import canceller, delay, dereverberation, direction, hermitian, meter, spectra, suppressor
from evenvoice.engine.front.alignment import Alignment
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.front.spectra import HOP, RATE, TILE, TINY
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS, SIZE
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.presets import PRESETS
from front import as_complex, as_records, front_of, gaussian, through
from support import made_up_room
from trainer.estimates import spectra_of

TABLES = spectra.transformer_for(RATE)
WINDOW = np.sqrt(0.5 - 0.5 * np.cos(2 * np.pi * (np.arange(SIZE) + 0.5) / SIZE))
BAND = slice(delay.FIRST_BIN, delay.FIRST_BIN + delay.BAND_BINS)
AVERAGING = fine_bands.averaging(PRESETS["sphinx"])


def assert_close(got, wanted, share=1e-5):
    """Within a share of the wanted values' root mean square."""
    np.testing.assert_allclose(got, wanted, rtol=share, atol=share * np.sqrt(np.mean(power(wanted))))


def power(z):
    return np.abs(z) ** 2


def whitened(z, floor):
    return z / np.sqrt(power(z) + floor)


def frames_of(x):
    return sliding_window_view(x, SIZE, axis=-1)[..., ::HOP, :]


def stft(x):
    return np.fft.rfft(frames_of(x) * WINDOW)


def packed(z):
    """As a `Spectrum` holds it: with the Nyquist bin as the imaginary part of bin 0."""
    return np.concatenate([z[..., :1] + 1j * z[..., BINS:], z[..., 1:BINS]], axis=-1)


def bursts(rng, hops):
    """Noise on the int16 scale, whose level changes every 4 hops, as a voice's does."""
    return 300 * rng.standard_normal(hops * HOP) * np.repeat(rng.lognormal(0, 1, hops), 4 * HOP)[: hops * HOP]


def echo_of(rng, x, samples):
    """In a small room, that many samples late."""
    return np.roll(heard_at(x, made_up_room(rng, 0.2)), samples)


@pytest.mark.parametrize("rate", [16000, 8000])
def test_the_stft(rng, rate):
    x = rng.standard_normal((2, 6 * HOP), np.float32)
    hertz = np.fft.rfftfreq(SIZE, 1 / RATE)
    passband = np.heaviside(rate / 2 - hertz, 0.5 if rate < RATE else 1)
    assert_close(as_complex(spectra_of(x, rate)).swapaxes(0, 1), packed(stft(x) * passband))


@pytest.mark.parametrize("rate", [16000, 8000])
def test_synthesis_overlap_adds_the_change(rng, rate):
    x = rng.standard_normal(8 * HOP, np.float32)
    change = np.fft.rfft(rng.standard_normal((7, SIZE)))
    change[3:5] = 0
    before, after = as_records(packed(stft(x))), as_records(packed(stft(x) + change))
    got = np.empty((7, HOP), np.float32)
    overlap = np.zeros(HOP, np.float32)
    for n, out in enumerate(got):
        spectra.synthesize(spectra.transformer_for(rate), x[n * HOP :], before[n], after[n], overlap, out)
    frames = np.fft.irfft(change) * WINDOW
    added = frames[:, :HOP] + np.pad(frames[:-1, HOP:], ((1, 0), (0, 0)))
    assert_close(got, x.reshape(-1, HOP)[:-1] + RATE / rate * added)
    np.testing.assert_array_equal(got[4], x[4 * HOP : 5 * HOP])


def solved(a, b):
    """The kernel's b A⁻¹, for a tile of each."""
    size = a.shape[-1]
    matrix = np.pad(np.concatenate([a, b], axis=1), ((0, 0), (0, 0), (0, b.shape[1])))
    lower = np.tril_indices(matrix.shape[-1])
    entries = as_records(matrix[:, *lower].T, hermitian.Entry)
    hermitian.solve(entries, size, matrix.shape[-1])
    matrix[:, *lower] = as_complex(entries).T
    return matrix[:, size:, :size]


@pytest.mark.parametrize(("size", "rows"), [(1, 1), (4, 1), (8, 8), (32, 4)])
def test_the_hermitian_solver(rng, size, rows):
    x, b = gaussian(rng, TILE, size, 3 * size), gaussian(rng, TILE, rows, size)
    a = x @ x.conj().swapaxes(1, 2)
    assert_close(solved(a, b), b @ np.linalg.inv(a))


def test_a_singular_matrix_gives_a_finite_solution():
    assert np.isfinite(solved(np.ones((TILE, 3, 3), complex), np.ones((TILE, 1, 3)))).all()


def gcc_phat(mic, reference):
    """The running cross-spectrum at each lag, and its score, after these frames."""
    levels = [0]
    for level in power(reference).mean(axis=1):
        levels.append(max(delay._LEVEL_DECAY * levels[-1], level, TINY))
    before, levels = np.array(levels[:-1]), np.array(levels[1:])
    forgetting = delay._FORGETTING_FACTOR * np.minimum(before / levels, 1) ** delay._ONSET_EXPONENT
    mic, reference = whitened(mic, TINY), whitened(reference, delay._FAINT * levels[:, None])
    lags = np.arange(-delay.EARLIEST, delay.LATEST)
    averages, chance = np.zeros((len(lags), mic.shape[1]), complex), np.zeros(len(lags))
    for t in range(len(mic)):
        m, r = t + np.minimum(lags, 0), t - np.maximum(lags, 0)
        m, r, is_due = m.clip(0), r.clip(0), abs(lags) <= t
        is_due &= power(mic[m]).sum(axis=1) * power(reference[r]).sum(axis=1) > mic.shape[1]
        cross, kept = (mic[m] * reference[r].conj())[is_due], forgetting[r[is_due]]
        averages[is_due] = kept[:, None] * averages[is_due] + cross
        chance[is_due] = kept**2 * chance[is_due] + power(cross).sum(axis=1)
    return averages, power(averages).sum(axis=1) / chance


@pytest.mark.parametrize("samples", [3000, -700])
def test_the_delay_search_is_gcc_phat(rng, samples):
    x = bursts(rng, 110)
    x[80 * HOP : 90 * HOP] = 0
    mic, reference = stft(echo_of(rng, x, samples) + rng.standard_normal(len(x))), stft(x)
    search, recent = allocate(delay.Search), allocate(delay.Recent)
    for hop, frames in enumerate(zip(as_records(packed(mic)), as_records(packed(reference)), strict=True)):
        delay.take_in(search, recent, hop, *frames)
        mean_score = delay.update_scores(search, recent, hop)
    averages, scores = gcc_phat(mic[:, BAND], reference[:, BAND])
    assert_close(as_complex(search["averages"]), averages)
    assert_close(search["averages"]["score"], scores)
    assert_close(mean_score, scores.mean())

    best = int(scores.argmax())
    assert delay.best_lag(search, -delay.EARLIEST) == best - delay.EARLIEST
    correlation = power(np.fft.irfft(np.pad(averages[best], (BAND.start, 0)), SIZE))
    height = scores[best] * correlation.max() / correlation.mean()
    assert delay.peak_near(TABLES, search, best - delay.EARLIEST) == (samples, pytest.approx(height, rel=1e-4))


def evidence_of_echo(mic, reference):
    """From aligned frames, oldest first: the score, and the evidence of the tail and of the density."""

    def density_db(z):
        return np.mean(10 * np.log10(power(z) / power(z).mean(axis=0) + direction._DEEPEST_GAP))

    def coherent_power(first, second, lag):
        return power((first[lag:] * second[:-lag].conj()).sum(axis=0)).sum()

    cross = mic * reference.conj()
    score = power(whitened(cross, TINY).sum(axis=0)).mean() / len(mic)
    residual = mic - reference * cross.sum(axis=0) / power(reference).sum(axis=0)
    e = whitened(residual, direction._LEAST_RESIDUAL * power(mic) + TINY)
    x = whitened(reference, power(reference).mean(axis=0))
    tail = sum(coherent_power(e, x, lag) - coherent_power(x, e, lag) for lag in (1, 2, 3)) / power(x).sum()
    denser_db = density_db(mic) - min(density_db(reference), direction._STEADY_DB)
    return score, tail - direction._LEAST_TAIL, direction._DENSITY_WEIGHT * denser_db


@pytest.mark.parametrize("kind", ["echo", "echo of noise", "sidetone", "far end's echo", "unrelated"])
@pytest.mark.parametrize("samples", [-5000, 5])
def test_the_evidence_of_an_echo(rng, kind, samples):
    hops = 125  # The rings have wrapped around.
    x, noise = bursts(rng, hops), 300 * rng.standard_normal(hops * HOP)
    mic, reference = {
        "echo": (echo_of(rng, x, 0), x),
        "echo of noise": (echo_of(rng, noise, 0), noise),
        "sidetone": (x + noise / 10, x),
        "far end's echo": (x, echo_of(rng, x, 0)),
        "unrelated": (x, noise),
    }[kind]
    signals = allocate(direction.Signals)
    for ring, signal in (signals.mic, np.roll(mic, samples)), (signals.reference, reference):
        size = len(ring) - SIZE
        ring[:] = np.resize(np.roll(signal[-size:], len(signal)), len(ring))
    end = hops * HOP - max(samples, 0)
    judged = slice(end - (direction._FRAMES + 1) * HOP, end)
    score, *evidence = evidence_of_echo(stft(mic[judged])[:, BAND], stft(reference[judged])[:, BAND])
    wanted = min(evidence) if score > delay.CLEAR_SCORE else 0
    assert direction.evidence_of_echo(TABLES, signals, hops - 1, samples) == pytest.approx(wanted, abs=1e-3)
    assert np.sign(wanted) == (1 if kind.startswith("echo") else 0 if kind == "unrelated" else -1)


def kalman_step(s, x, mic, hop):
    """Advance the state `s`, and return the hop's echo. `x` is (references, partitions, bins), newest first."""

    def spectrum(second_hop):
        return np.fft.rfft(np.pad(second_hop, (HOP, 0)))[:BINS]

    radians = np.pi * np.arange(BINS) / BINS
    echo = np.fft.irfft((s.weights * x).sum(axis=(0, 1)), SIZE)[HOP:]
    y, e = spectrum(echo), spectrum(mic - echo)
    s.error_power += (1 - canceller._ERROR_FORGETTING) * (power(e) - s.error_power)

    cross, echo_power = np.array([e * y.conj(), power(y)]) / (s.error_power + power(y))
    s.sums = canceller._MISMATCH_FORGETTING * s.sums + [cross.real.sum(), echo_power.real.sum() + 1]
    s.mismatch = (s.sums[0] / s.sums[1]) ** 2
    s.drift -= canceller._DRIFT_STEP_SIZE * (radians @ cross.imag) / (radians**2 @ echo_power.real + 1)

    s.misadjustment = (s.variance * power(x)).sum(axis=(0, 1))
    gain = s.variance * x.conj() / (s.misadjustment + 2 * s.error_power)
    spread = canceller._SPREAD * power(s.weights).mean(axis=(0, 1))
    s.weights = (s.weights + gain * e) * np.exp(-2j * np.arctan(s.drift * radians / 2))
    process_noise = canceller._PROCESS_NOISE + canceller._MISMATCH_NOISE * s.mismatch
    s.variance = s.variance * (1 - (gain * x).real / 2) + process_noise * (power(s.weights) + spread)

    constrained = s.weights[:, hop % 4 :: 4]
    constrained[:] = np.fft.rfft(np.fft.irfft(constrained, SIZE)[..., :HOP], SIZE)[..., :BINS]
    return echo


@pytest.mark.parametrize("references", [1, 2])
def test_the_cancellers_step_is_a_kalman_filters(rng, references):
    """The volume doubles half way, so that there is a mismatch."""
    hops, partitions, coupling, drift = 60, canceller.PARTITIONS, 0.7, 0.02
    played = np.float32([bursts(rng, hops + 1) for _ in range(references)])
    mic = sum(echo_of(rng, x, 600) for x in played)[HOP:].reshape(hops, HOP) + 10 * rng.standard_normal((hops, HOP))
    mic[hops // 2 :] *= 2
    mic = np.float32(mic)
    inputs = np.pad(np.fft.rfft(frames_of(played))[..., :BINS], ((0, 0), (partitions - 1, 0), (0, 0)))
    distances = abs(np.arange(partitions) - canceller.EARLY_PARTITIONS)[:, None]
    decay = canceller._PRIOR_DECAY if references == 1 else 1
    prior = canceller._PRIOR_SHARE * coupling * decay**distances * np.ones((references, 1, BINS))
    s = SimpleNamespace(weights=0j * prior, variance=prior, error_power=np.zeros(BINS), sums=np.zeros(2), drift=drift)

    path, ring, echo = allocate(canceller.Path), np.zeros((20, references), spectra.Spectrum), np.empty(HOP, np.float32)
    canceller.restart(path, references, coupling, drift)
    for hop in range(hops):
        for x, out in zip(played, ring[hop % len(ring)], strict=True):
            canceller.transform(TABLES.plan, x[hop * HOP :], out)
        canceller.cancel(TABLES, path, ring, hop, mic[hop], echo)
        assert_close(echo, kalman_step(s, inputs[:, hop : hop + partitions][:, ::-1], mic[hop], hop), 1e-4)
    parts = path["partitions"][: references * partitions].reshape(references, partitions)
    assert_close(as_complex(parts), s.weights, 1e-4)
    assert_close(parts["variance"], s.variance, 1e-4)
    assert_close(path.misadjustment, s.misadjustment, 1e-4)
    assert (path.mismatch, path.drift) == pytest.approx((s.mismatch, s.drift), rel=1e-4)


def test_the_suppressor_is_shown_the_right_frames(rng):
    x = bursts(rng, 60)
    mic = echo_of(rng, x, 10 * HOP)
    front = front_of(layout="MR")
    front.push(np.float32(np.column_stack([mic, x])))
    memory = front.echo.memory
    now, ahead = memory.powers[memory.hop % 2], memory.powers[(memory.hop - 1) % 2]
    mic, echo = stft(mic), stft(memory.microphones[0]["echo"])[0]
    assert_close(now["mic"], power(packed(mic[-2])) @ AVERAGING)
    assert_close(ahead["mic"], power(packed(mic[-1])) @ AVERAGING)
    assert_close(ahead["echo"], power(packed(echo)) @ AVERAGING)
    assert_close(ahead["error"], power(packed(mic[-1] - echo)) @ AVERAGING)
    assert_close(ahead["misadjustment"], front.echo.learned.paths[0]["misadjustment"] @ AVERAGING)
    by_lag = power(packed(stft(x)))[-2::-1] @ AVERAGING
    assert_close(now["reference"], by_lag[10])
    assert_close(now["nearby"], by_lag[10 - 4 : 10 + 8].mean(axis=0))


def test_the_noise_is_a_minimum_that_rises_slowly(rng):
    errors = np.float32(rng.exponential(100, (90, FINE_BANDS)) * np.repeat([0, 1, 30, 0, 30, 0.1], 15)[:, None])
    may_hold_echo = rng.random(90) < 0.5
    levels, powers = allocate(suppressor.Levels), allocate(suppressor.Powers)
    track = numba.njit(lambda levels, powers, in_echo: suppressor.track_noise(levels, powers.error, in_echo))
    smoothed = minimum = None
    for error, in_echo in zip(errors, may_hold_echo, strict=True):
        powers.error = error
        track(levels, powers, in_echo)
        if error.any() and smoothed is None:
            smoothed = minimum = error + TINY
        elif error.any():
            smoothed = smoothed + (1 - suppressor._NOISE_FORGETTING) * (error - smoothed) + TINY
            minimum = np.minimum(smoothed, minimum * (1.005 if in_echo else 1.04))
        assert_close(levels.minimum, 0 if minimum is None else minimum)


def suppressors_inputs(s, now, ahead, score, mismatch):
    """Advance the state `s`, and return the spectral inputs, the scalar ones and the comfort noise's power."""
    error, noise = now["error"], s.noise
    s.tail = np.maximum(suppressor._TAIL_DECAY * s.tail, now["reference"])
    expected = np.array([s.tail, now["nearby"]]) * np.exp(s.coupling)
    step = np.log(np.array([error, now["mic"]]) / (expected + noise)).clip(-0.25, 0.08)
    audible = np.where(step < 0, expected, np.maximum(expected, np.outer(suppressor._SURE_ECHO, now["echo"])))
    s.coupling = s.coupling + step * audible / (audible + noise / 10)

    under = [10 * noise, now["mic"], now["echo"] + noise / 10, now["misadjustment"] + noise, *(expected + noise)]
    next_under = [error, ahead["echo"] / 10 + ahead["misadjustment"] + noise]
    spectral = (np.log([*(error / under), *(ahead["error"] / next_under)]) / 3).clip(-3, 3)

    s.mic += 0.02 * (now["mic"].sum() - s.mic)
    s.error += 0.02 * (error.sum() - s.error)
    erle, level = np.log(s.mic / s.error), np.log(error.sum() / s.mic)
    scalars = [np.log(score + 0.5) - 1, 3 * min(np.sqrt(mismatch), 1), erle / 3, level / 3 + 1]
    return spectral, scalars, noise * min(suppressor._LOUDEST_COMFORT_NOISE * s.mic / noise.sum(), 1)


@pytest.mark.parametrize("noise", [1e3, 1e7], ids=["comfort noise at the room's level", "at its limit"])
def test_the_suppressors_inputs(rng, noise):
    powers = np.zeros(30, suppressor.Powers)
    for name in powers.dtype.names:
        powers[name] = rng.lognormal(np.log(1e7), 3, powers[name].shape)
    levels, inputs = allocate(suppressor.Levels), allocate(suppressor.Inputs)
    levels.minimum = noise * rng.uniform(1, 2, FINE_BANDS)
    suppressor.expect_coupling(levels, 0.5)
    s = SimpleNamespace(noise=1.5 * levels.minimum, coupling=np.log([[0.05], [0.5]]), tail=0, mic=0, error=0)
    for now, ahead in pairwise(powers):
        score, mismatch = rng.uniform(0, 9), rng.uniform(0, 2)
        suppressor.set_inputs(levels, now, ahead, score, mismatch, inputs)
        spectral, scalars, comfort_noise = suppressors_inputs(s, now, ahead, score, mismatch)
        assert_close(inputs.spectral, spectral, 1e-4)
        assert_close(inputs.scalars, scalars, 1e-4)
        assert_close(inputs.comfort_noise, comfort_noise)


def test_the_suppressors_gains_and_comfort_noise(rng):
    tables, work, inputs = suppressor.shipped(), allocate(suppressor.SuppressorWork), allocate(suppressor.Inputs)
    work.network.logits[0] = logits = np.linspace(-7, 3, FINE_BANDS)
    inputs.comfort_noise = rng.uniform(1, 2, FINE_BANDS)
    gains = np.interp(scipy.special.expit(logits), suppressor._GAIN_RANGE, (0, 1))
    errors = gaussian(rng, 200, BINS)
    got = as_records(errors)
    suppressor.apply_gains(tables, work, inputs, got)
    bands = tables.axis.fine_band
    noise = as_complex(got) - gains[bands] * errors
    assert_close(power(noise), np.tile(((1 - gains**2) * inputs.comfort_noise)[bands], (200, 1)), 1e-4)
    phasors = np.exp(1j * np.angle(noise[:, gains[bands] < 0.9]))
    likeness = abs(phasors @ phasors.conj().T) / phasors.shape[1]
    assert np.triu(likeness, 1).max() < 0.4  # No two microphones or frames get the same noise.


def test_the_erle_is_a_ratio_of_running_powers_that_holds_between_echoes(rng):
    before, after = 300 * gaussian(rng, 50, BINS), np.geomspace(300, 1, 50)[:, None] * gaussian(rng, 50, BINS)
    may_hold_echo = np.arange(50) % 10 < 7
    sums, aligned, frame = allocate(meter.Meter), allocate(Alignment), allocate(Frame)
    aligned.found, aligned.delay = True, 800
    got = []
    for frame.heard, frame.spectra[0], active in zip(as_records(before), as_records(after), may_hold_echo, strict=True):
        meter.read(sums, aligned, bool(active), frame)
        got.append(frame.erle_db)
    powers = power(np.array([before, after])).sum(axis=2)[:, may_hold_echo] + meter._POWER_FLOOR
    running = scipy.signal.lfilter([1], [1, -meter._FORGETTING_FACTOR], powers)
    assert_close(got, 10 * np.log10(running[0] / running[1])[may_hold_echo.cumsum() - 1])
    assert frame.echo_delay == pytest.approx(0.05)
    aligned.found = False
    meter.read(sums, aligned, False, frame)
    assert frame.erle_db == frame.echo_delay == 0


def online_wpe(y):
    """For (frames, bins, microphones): the output, and the forgetting factor of each update."""
    d, (frames, bins, microphones) = dereverberation, y.shape
    ages = d.DELAY + np.arange(d.taps_for(microphones))
    taps = np.concatenate([np.pad(y, ((age, 0), (0, 0), (0, 0)))[:frames] for age in ages], axis=2)
    order, tiles = taps.shape[2], bins // TILE
    filters = np.zeros((bins, microphones, order), complex)
    correlations = np.zeros((bins, order + microphones, order), complex)
    out, weights, counts, factors = np.empty_like(y), np.empty((frames, bins)), np.zeros(tiles), []
    recent = fit = level = held = 0
    for t in range(frames):
        predicted = np.einsum("kmn,kn->km", filters, taps[t])
        sums = np.sum([(y[t] * predicted.conj()).real, power(predicted), power(y[t])], axis=2) + TINY
        recent = d._SCALE_FORGETTING * recent + sums
        fit = d._FIT_FORGETTING * fit + (sums / (sums[1] + sums[2])).sum(axis=1) + TINY
        out[t] = y[t] - (recent[0] / recent[1]).clip(0, 1)[:, None] * predicted

        variance = power(out[t]).sum(axis=1) + d._POWER_FLOOR * sums[2]
        sounding = variance / (variance + d.SILENT_POWER)
        level = level + d.LEVEL_RATE * sounding * (np.log(variance) - level)
        held = np.maximum(d._FASTEST_DECAY * held, variance)
        weights[t] = sounding**2 / held**0.75 / (np.exp(level) + held / d._LOUDEST) ** 0.25

        tile, new = t % tiles, slice(max(t + 1 - tiles, 0), t + 1)
        k = slice(tile * TILE, (tile + 1) * TILE)
        mismatch = max(abs(1 - fit[0] / fit[1]) - d._USUAL_MISMATCH, 0) if counts[tile] > d._LEAST_FRAMES else 0
        factors.append(d._FORGETTING_FACTOR * max(1 - d._LOSS_PER_MISMATCH * mismatch, d._LEAST_KEPT))
        stacked = np.concatenate([taps[new, k], y[new, k]], axis=2) * weights[new, k, None]
        correlations[k] = factors[-1] * correlations[k] + np.einsum("tki,tkj->kij", stacked, taps[new, k].conj())
        counts[tile] = factors[-1] * counts[tile] + len(stacked)
        loading = d._LEAST_LOADING + d._PRIOR_FRAMES / counts[tile]
        loaded = correlations[k, :order] * (1 + loading * np.eye(order)) + TINY * np.eye(order)
        filters[k] = correlations[k, order:] @ np.linalg.inv(loaded)
    return out, np.array(factors)


@pytest.mark.parametrize("microphones", [2, 5])
def test_multichannel_wpe(rng, microphones):
    """Each bin rings like a room. Half way the room changes, and there is a digital silence."""
    frames = 320
    y = 100 * gaussian(rng, frames, BINS, microphones) * rng.lognormal(0, 1.5, (frames, 1, 1))
    poles = 0.8 * np.exp(2j * np.pi * rng.random((2, BINS, 1)))
    for t in range(1, frames):
        y[t] += poles[2 * t // frames] * y[t - 1]
    y[60:75] = 0
    wanted, forgetting_factors = online_wpe(y)
    got = as_complex(through(dereverberation.dereverberator(), as_records(y.swapaxes(1, 2))))
    assert_close(got.swapaxes(1, 2), wanted, 1e-3)
    assert forgetting_factors.min() < 0.9 and power(wanted).sum() < 0.9 * power(y).sum()

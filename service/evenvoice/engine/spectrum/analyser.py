"""One frame of samples to its power spectrum, its log Mel energies and its periodicity."""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import BANDS, Floats, Integers, Record, fill, floats, integers, record, scratch
from evenvoice.engine.compiled.simd import join, largest, load, segment, sqrt, store, total
from evenvoice.engine.spectrum import fft, mel
from evenvoice.presets import PRE_EMPHASIS, Hertz, Preset

_FILTER_BINS = 64  # No filter is wider, so each is one vector product at its own place in the spectrum.
_NARROW_BINS = 16  # The lower half of the filters need no more.
_PITCH_RANGE: tuple[Hertz, Hertz] = (62.5, 450)
_HARMONICS_END: Hertz = 3500  # Harmonics are sought below this, with a weight that fades towards it.
_TIE_BREAK = 1e18  # Scales a lag's distance from the peak, so that any distance outweighs the lag's own number.
_SILENT = 1e-6  # Squared int16 steps. A frame that varies less is digital silence, not a quiet room.


@record
class Analyser:
    plan: Record = fft.PLAN
    length: int
    hop: int
    bands: int
    narrow_bands: int  # How many of the lowest filters fit in `_NARROW_BINS`.
    dc_removal: float  # 1 to take out each frame's DC offset, or 0.
    energy_floor: float
    window: Floats = floats(fft.SIZE)
    used: Floats = floats(BANDS)  # 1 for a band, 0 for padding.
    log_areas: Floats = floats(BANDS)
    first_bin: Integers = integers(BANDS)
    filters: Floats = floats(BANDS, _FILTER_BINS)
    harmonic_weight: Floats = floats(fft.BINS)
    lags: Floats = floats(fft.BINS)
    pitch_lags: Floats = floats(fft.BINS)  # 1 for a lag that can be a pitch period.
    combs: Floats = floats(fft.BINS, fft.BINS)  # Row T is cos(omega T).


@record
class Frame:
    power: Floats = floats(fft.BINS)
    energies: Floats = floats(BANDS)
    log_mel: Floats = floats(BANDS)
    band_periodicity: Floats = floats(BANDS)
    flatness: Floats = floats(BANDS)
    periodicity: float
    period: float  # In hops.
    silent: bool


def prepare(analyser: Analyser, preset: Preset, *, remove_dc_offset: bool = False) -> None:
    """`remove_dc_offset` takes a DC offset out of each frame, even if the preset would leave it."""
    fft.prepare(analyser.plan)
    analyser.length = preset.window
    analyser.hop = preset.hop
    analyser.bands = preset.bands
    analyser.dc_removal = remove_dc_offset or preset.dialect == "kaldi"
    analyser.energy_floor = preset.energy_floor
    fill(analyser.window, mel.window(preset))
    fill(analyser.used, np.ones(preset.bands))
    fill(analyser.log_areas, np.log(mel.filter_bank(preset).sum(axis=1)))
    for band, weights in enumerate(mel.filter_bank(preset)):
        first = min(np.flatnonzero(weights)[0], fft.BINS - _FILTER_BINS)
        analyser.first_bin[band] = first
        analyser.filters[band] = weights[first : first + _FILTER_BINS]
    analyser.narrow_bands = int(analyser.filters[:, _NARROW_BINS:].any(axis=1).argmax())
    analyser.harmonic_weight = np.cos(np.pi / 2 * np.minimum(mel.bin_frequencies(preset) / _HARMONICS_END, 1)) ** 2
    analyser.lags = lags = np.arange(fft.BINS)
    analyser.pitch_lags = (lags * _PITCH_RANGE[0] <= preset.rate) & (lags * _PITCH_RANGE[1] >= preset.rate)
    analyser.combs = np.cos(2 * np.pi * np.outer(lags, lags) / fft.SIZE)


@kernel
def _apply_window(analyser: Analyser, frame: Frame, samples: Floats, out: Floats) -> None:
    """Pre-emphasize and window `samples`: the one before the frame, and then the frame's own."""
    before, now = samples[:-1], samples[1:]
    store(out, 0)
    first = now[0]
    for n in range(len(now)):
        out[n] = now[n] - first
    changes = load(out)
    frame.silent = total(changes * changes) < _SILENT * len(now)
    offset = np.float32(analyser.dc_removal * (1 - PRE_EMPHASIS) * (first + total(changes) / len(now)))
    for n in range(len(now)):
        out[n] = (now[n] - np.float32(PRE_EMPHASIS) * before[n] - offset) * analyser.window[n]


@inline
def apply_filters(analyser: Analyser, spectrum: Floats, out: Floats) -> None:
    for band in range(analyser.narrow_bands):
        weights = segment(analyser.filters, band * _FILTER_BINS, _NARROW_BINS)
        out[band] = total(weights * segment(spectrum, analyser.first_bin[band], _NARROW_BINS))
    for band in range(analyser.narrow_bands, analyser.bands):
        out[band] = total(load(analyser.filters, band) * segment(spectrum, analyser.first_bin[band], _FILTER_BINS))


@kernel
def measure_energies(analyser: Analyser, frame: Frame, samples: Floats) -> None:
    """Set `frame.power`, `energies`, `log_mel` and `silent` from (window + 1,) samples on the int16 scale."""
    transform = scratch(fft.Transform)
    _apply_window(analyser, frame, samples, transform.samples)
    fft.forward(analyser.plan, transform)
    real, imag = load(transform.real), load(transform.imag)
    store(frame.power, real * real + imag * imag)
    apply_filters(analyser, frame.power, frame.energies)
    store(frame.log_mel, log(load(frame.energies) + analyser.energy_floor) * load(analyser.used))


@inline
def _measure_flatness(analyser: Analyser, frame: Frame, fourth_roots: Floats) -> None:
    """The log of a band's typical power over its mean power: near 0 for hiss, and far under for one partial."""
    apply_filters(analyser, fourth_roots, frame.flatness)
    typical = 4 * log(load(frame.flatness) + 1e-9) - 3 * load(analyser.log_areas)
    store(frame.flatness, (typical - load(frame.log_mel)) * load(analyser.used))


@kernel
def measure_periodicity(analyser: Analyser, frame: Frame) -> None:
    """Find each band's flatness, the likeliest pitch period, and how well each band's power lies on its harmonics.

    The period is the peak of the autocorrelation of the spectrum's fourth root. The root flattens
    the formants, as a cepstrum does, without a logarithm's stress on the valleys where noise lies.
    """
    transform = scratch(fft.Transform)
    spectrum = scratch(fft.SPECTRUM).bins
    store(spectrum, sqrt(sqrt(load(frame.power))))
    _measure_flatness(analyser, frame, spectrum)
    flattened = load(spectrum) * load(analyser.harmonic_weight)
    store(transform.samples, join(flattened, 0 * flattened))
    transform.samples[0] *= 0.5  # Now the real part of the transform is that of the even extension, halved.
    fft.forward(analyser.plan, transform)
    correlation = transform.real
    at_zero = correlation[0]
    store(correlation, load(correlation) * load(analyser.pitch_lags))
    peak = largest(load(correlation))
    # Vectors have no argmax. This finds the first lag at the peak.
    lag = int(-largest(_TIE_BREAK * (load(correlation) - peak) - load(analyser.lags))) % fft.BINS
    frame.periodicity = peak / (at_zero + analyser.energy_floor)
    frame.period = lag / analyser.hop
    store(spectrum, load(frame.power) * load(analyser.combs, lag))
    apply_filters(analyser, spectrum, frame.band_periodicity)
    store(frame.band_periodicity, load(frame.band_periodicity) / (load(frame.energies) + analyser.energy_floor))

"""One frame of samples to its power spectrum, its log Mel energies and its periodicity."""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import (
    BANDS,
    Floats,
    Integers,
    Record,
    fill,
    floats,
    integers,
    record,
    scratch,
)
from evenvoice.engine.compiled.simd import join, largest, load, segment, sqrt, store, total
from evenvoice.engine.spectrum import fft, mel
from evenvoice.presets import PRE_EMPHASIS, Hertz, Preset

_FILTER_BINS = 64  # No filter is wider, so each is one vector product at its own place in the spectrum.
_NARROW_BINS = 16  # The lower half of the filters need no more.
_PITCH_RANGE: tuple[Hertz, Hertz] = (62.5, 450)
_HARMONICS_END: Hertz = 3500  # Harmonics are sought below this, with a weight that fades towards it.
_SILENT = 1e-6  # Squared int16 steps. A frame that varies less is digital silence, not a quiet room.


@record
class Analyser:
    plan: Record = fft.PLAN
    length: int
    hop: int
    bands: int
    narrow_bands: int
    dc_removal: float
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
    silent: int


def prepare(analysis: Analyser, preset: Preset, *, remove_dc_offset: bool = False) -> None:
    """`remove_dc_offset` takes a DC offset out of each frame, even if the preset would leave it."""
    fft.prepare(analysis.plan)
    analysis.length, analysis.hop, analysis.bands = preset.window, preset.hop, preset.bands
    analysis.dc_removal = remove_dc_offset or preset.dialect == "kaldi"
    analysis.energy_floor = preset.energy_floor
    fill(analysis.window, mel.window(preset))
    fill(analysis.used, np.ones(preset.bands))
    fill(analysis.log_areas, np.log(mel.filter_bank(preset).sum(axis=1)))
    for band, weights in enumerate(mel.filter_bank(preset)):
        first = min(np.flatnonzero(weights)[0], fft.BINS - _FILTER_BINS)
        analysis.first_bin[band], analysis.filters[band] = first, weights[first : first + _FILTER_BINS]
    analysis.narrow_bands = int(analysis.filters[:, _NARROW_BINS:].any(axis=1).argmax())
    analysis.harmonic_weight = np.cos(np.pi / 2 * np.minimum(mel.bin_frequencies(preset) / _HARMONICS_END, 1)) ** 2
    analysis.lags = lags = np.arange(fft.BINS)
    analysis.pitch_lags = (lags * _PITCH_RANGE[0] <= preset.rate) & (lags * _PITCH_RANGE[1] >= preset.rate)
    analysis.combs = np.cos(2 * np.pi * np.outer(lags, lags) / fft.SIZE)


@kernel
def _apply_window(analysis: Analyser, frame: Frame, samples: Floats, out: Floats) -> None:
    """Pre-emphasize and window `samples`: the one before the frame, and then the frame's own."""
    before, now = samples[:-1], samples[1:]
    store(out, 0)
    first = now[0]
    for n in range(len(now)):
        out[n] = now[n] - first
    changes = load(out)
    frame.silent = total(changes * changes) < _SILENT * len(now)
    offset = np.float32(analysis.dc_removal * (1 - PRE_EMPHASIS) * (first + total(changes) / len(now)))
    for n in range(len(now)):
        out[n] = (now[n] - np.float32(PRE_EMPHASIS) * before[n] - offset) * analysis.window[n]


@inline
def apply_filters(analysis: Analyser, spectrum: Floats, out: Floats) -> None:
    for band in range(analysis.narrow_bands):
        weights = segment(analysis.filters, band * _FILTER_BINS, _NARROW_BINS)
        out[band] = total(weights * segment(spectrum, analysis.first_bin[band], _NARROW_BINS))
    for band in range(analysis.narrow_bands, analysis.bands):
        out[band] = total(load(analysis.filters, band) * segment(spectrum, analysis.first_bin[band], _FILTER_BINS))


@kernel
def measure_energies(analysis: Analyser, frame: Frame, samples: Floats) -> None:
    """Set `frame.power`, `energies`, `log_mel` and `silent` from (window + 1,) samples on the int16 scale."""
    transform = scratch(fft.Transform)
    _apply_window(analysis, frame, samples, transform.samples)
    fft.forward(analysis.plan, transform)
    real, imag = load(transform.real), load(transform.imag)
    store(frame.power, real * real + imag * imag)
    apply_filters(analysis, frame.power, frame.energies)
    store(frame.log_mel, log(load(frame.energies) + analysis.energy_floor) * load(analysis.used))


@inline
def _measure_flatness(analysis: Analyser, frame: Frame, fourth_roots: Floats) -> None:
    """The log of a band's typical power over its mean power: near 0 for hiss, and far under for one partial."""
    apply_filters(analysis, fourth_roots, frame.flatness)
    typical = 4 * log(load(frame.flatness) + 1e-9) - 3 * load(analysis.log_areas)
    store(frame.flatness, (typical - load(frame.log_mel)) * load(analysis.used))


@kernel
def measure_periodicity(analysis: Analyser, frame: Frame) -> None:
    """Find each band's flatness, the likeliest pitch period, and how well each band's power lies on its harmonics.

    The period is the peak of the autocorrelation of the spectrum's fourth root. The root flattens
    the formants, as a cepstrum does, without a logarithm's stress on the valleys where noise lies.
    """
    transform, spectrum = scratch(fft.Transform), scratch(fft.SPECTRUM).bins
    store(spectrum, sqrt(sqrt(load(frame.power))))
    _measure_flatness(analysis, frame, spectrum)
    flattened = load(spectrum) * load(analysis.harmonic_weight)
    store(transform.samples, join(flattened, 0 * flattened))
    transform.samples[0] *= 0.5  # Now the real part of the transform is that of the even extension, halved.
    fft.forward(analysis.plan, transform)
    correlation = transform.real
    at_zero = correlation[0]
    store(correlation, load(correlation) * load(analysis.pitch_lags))
    peak = largest(load(correlation))
    lag = int(-largest(1e18 * (load(correlation) - peak) - load(analysis.lags))) % fft.BINS  # The first at the peak.
    frame.periodicity, frame.period = peak / (at_zero + analysis.energy_floor), lag / analysis.hop
    store(spectrum, load(frame.power) * load(analysis.combs, lag))
    apply_filters(analysis, spectrum, frame.band_periodicity)
    store(frame.band_periodicity, load(frame.band_periodicity) / (load(frame.energies) + analysis.energy_floor))

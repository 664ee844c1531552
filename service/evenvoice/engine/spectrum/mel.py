"""A preset's window and Mel filter bank, as arrays."""

import numpy as np
from numpy.typing import ArrayLike

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum import fft
from evenvoice.presets import FULL_SCALE, PRE_EMPHASIS, Preset

_POVEY_EXPONENT = 0.85  # Kaldi's default window is a Hann window to this power.


def to_mel(hertz: ArrayLike) -> Floats:
    return 1127 * np.log1p(np.asarray(hertz, float) / 700)


def to_hertz(mel: ArrayLike) -> Floats:
    return 700 * np.expm1(np.asarray(mel, float) / 1127)


def window(preset: Preset) -> Floats:
    return np.hamming(preset.window) if preset.dialect == "sphinx" else np.hanning(preset.window) ** _POVEY_EXPONENT


def band_edges(preset: Preset) -> Floats:
    """(bands + 2,) frequencies. Filter b rises from edge b, peaks at b + 1 and ends at b + 2."""
    return to_hertz(np.linspace(to_mel(preset.low), to_mel(preset.high), preset.bands + 2))


def band_centres(preset: Preset) -> Floats:
    return band_edges(preset)[1:-1]


def band_position(preset: Preset, hertz: ArrayLike) -> Floats:
    """Frequencies on the axis on which filter b peaks at b."""
    low, high = to_mel(preset.low), to_mel(preset.high)
    return (to_mel(hertz) - low) / (high - low) * (preset.bands + 1) - 1


def bin_frequencies(preset: Preset) -> Floats:
    return np.arange(fft.BINS) * preset.rate / fft.SIZE


def triangles(preset: Preset, positions: Floats) -> Floats:
    """(bands, len(positions)) filters of unit height, read at the given band positions."""
    return np.maximum(0, 1 - np.abs(positions - np.arange(preset.bands)[:, None]))


def filter_bank(preset: Preset) -> Floats:
    """(bands, BINS) weights on the power spectrum.

    A preset with a 256-point FFT uses every other bin: those are exactly its own transform's.
    """
    hertz = bin_frequencies(preset)
    if preset.dialect == "kaldi":
        weights = triangles(preset, band_position(preset, hertz))
    else:
        spacing = preset.rate / preset.fft
        edges = np.round(band_edges(preset) / spacing)[:, None] * spacing
        left = edges[:-2]
        peak = edges[1:-1]
        right = edges[2:]
        height = np.minimum((hertz - left) / (peak - left), (right - hertz) / (right - peak))
        weights = np.maximum(0, height) * 2 / (right - left)
    return weights * (np.arange(fft.BINS) % (fft.SIZE // preset.fft) == 0)


def interpolation(preset: Preset, hertz: Floats) -> Floats:
    """(bands, len(hertz)) weights that read a value per band at any frequency, flat past the end bands."""
    return triangles(preset, np.clip(band_position(preset, hertz), 0, preset.bands - 1))


def emphasis(preset: Preset, hertz: Floats) -> Floats:
    """The pre-emphasis's gain in power."""
    return np.abs(1 - PRE_EMPHASIS * np.exp(-2j * np.pi * hertz / preset.rate)) ** 2


def waveform_weights(preset: Preset) -> Floats:
    """(bands,) weights under which band energies add up to the waveform's power, with full scale at 1."""
    parseval = preset.fft / 2 * np.sum(window(preset) ** 2) * FULL_SCALE**2
    return 1 / (emphasis(preset, band_centres(preset)) * filter_bank(preset).max(axis=1) * parseval)

"""The masks' frequency axis: a band for each 31.25 Hz up to 2 kHz, each 62.5 Hz up to 4 kHz, and then each 125 Hz.

Harmonics are resolved where they are strong. The axis is the same for every preset.
"""

from functools import cache

import numpy as np

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import (
    BANDS,
    Floats,
    Integers,
    allocate,
    fill,
    floats,
    integers,
    layout,
    record,
    scratch,
)
from evenvoice.engine.compiled.simd import Vector, store
from evenvoice.engine.spectrum import mel
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.presets import Preset

FINE_BANDS = 128
_CORNER_HERTZ = (0, 2000, 4000, 8000)  # Where the width of the bands changes.
_CORNER_BANDS = (0, FINE_BANDS // 2, FINE_BANDS * 3 // 4, FINE_BANDS)


@record
class Axis:
    bands: int  # The preset's Mel bands.
    fine_band: Integers = integers(BINS)  # The fine band that each bin lies in.
    share: Floats = floats(BINS)  # Each bin's weight in its fine band's mean.
    present: Floats = floats(FINE_BANDS)  # 0 for a fine band above the Nyquist frequency.
    log_areas: Floats = floats(BANDS)  # The log of each Mel filter's summed weights.
    interpolation: Floats = floats(BANDS, FINE_BANDS)  # Interpolates from the Mel bands.


_VALUES = layout(bands=floats(FINE_BANDS))


@cache
def axis_of(preset: Preset) -> Axis:
    axis = allocate(Axis)
    hertz = mel.bin_frequencies(preset)
    axis.bands = preset.bands
    axis.fine_band = np.interp(hertz, _CORNER_HERTZ, _CORNER_BANDS).astype(int)
    counts = np.bincount(axis.fine_band, minlength=FINE_BANDS)
    axis.share = 1 / counts[axis.fine_band]
    axis.present = counts > 0
    fill(axis.log_areas, np.log(mel.filter_bank(preset).sum(axis=1)))
    fill(axis.interpolation, mel.interpolation(preset, np.interp(np.arange(FINE_BANDS), _CORNER_BANDS, _CORNER_HERTZ)))
    return axis


@inline
def from_bins(axis: Axis, bins: Floats, out: Floats) -> None:
    store(out, 0)
    for k in range(BINS):
        out[np.uint32(axis.fine_band[k])] += axis.share[k] * bins[k]


@inline
def to_bins(axis: Axis, values: Vector, out: Floats) -> None:
    bands = scratch(_VALUES).bands
    store(bands, values)
    for k in range(BINS):
        out[k] = bands[np.uint32(axis.fine_band[k])]


def averaging(preset: Preset) -> Floats:
    """(BINS, FINE_BANDS): `from_bins` as a matrix."""
    axis = axis_of(preset)
    return np.asarray(axis.share[:, None] * np.eye(FINE_BANDS, dtype=np.float32)[axis.fine_band])

"""The refiner's frequency axis: one point for each 31.25 Hz up to 2 kHz, each 62.5 Hz up to 4 kHz, then each 125 Hz.

Harmonics are resolved where they are strong. The axis is the same for every preset.
"""

from functools import cache

import numpy as np

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load, store
from evenvoice.engine.estimate import POINTS
from evenvoice.engine.spectrum import analyser, mel
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.presets import Preset

_HERTZ, _PLACES = (0, 2000, 4000, 8000), (0, POINTS // 2, POINTS * 3 // 4, POINTS)

AXIS = layout(
    bands=integers(),
    point=integers(BINS),  # Of each bin.
    share=floats(BINS),  # Of each bin in its point's mean.
    present=floats(POINTS),  # 0 for a point above the Nyquist frequency.
    log_areas=floats(BANDS),
    spread=floats(BANDS, POINTS),
)


@cache
def axis_of(preset: Preset) -> Record:
    axis, hertz = allocate(AXIS), mel.bin_frequencies(preset)
    axis.bands, axis.point = preset.bands, np.interp(hertz, _HERTZ, _PLACES).astype(int)
    counts = np.bincount(axis.point, minlength=POINTS)
    axis.share, axis.present = 1 / counts[axis.point], counts > 0
    fill(axis.log_areas, np.log(mel.filter_bank(preset).sum(axis=1)))
    fill(axis.spread, mel.interpolation(preset, np.interp(np.arange(POINTS), _PLACES, _HERTZ)))
    return axis


@inline
def from_bins(axis: Record, bins: Floats, out: Floats) -> None:
    store(out, 0)
    for k in range(BINS):
        out[np.uint32(axis.point[k])] += axis.share[k] * bins[k]


@inline
def to_bins(axis: Record, points: Floats, out: Floats) -> None:
    for k in range(BINS):
        out[k] = points[np.uint32(axis.point[k])]


@inline
def masked_log_mel(analysis: Record, axis: Record, estimate: Record, power: Floats, energies: Floats) -> Vector:
    """The frame's log energies after its fine gains. `power` and `energies` are scratch."""
    to_bins(axis, estimate.fine_gain, power)
    store(power, load(power) * load(power) * load(estimate.power))
    analyser.apply_filters(analysis, power, energies)
    return load(analysis.used) * log(load(energies) + analysis.energy_floor)

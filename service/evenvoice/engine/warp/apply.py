"""Warp one frame of log energies, by any of the three methods."""

from typing import get_args

import numpy as np

from evenvoice.config import WARP_RANGE, WarpMethod
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import exp, log, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, largest, load, maximum, minimum, store, total
from evenvoice.engine.spectrum import fft, mel
from evenvoice.engine.warp import functions
from evenvoice.presets import Preset

_SINC, _IFE, _FILTERBANK = (get_args(WarpMethod).index(name) for name in ("sinc", "ife", "filterbank"))
_SPACING = 0.01
"""Of the warps that are tabulated. Those between are interpolated."""
GRID = np.arange(WARP_RANGE[0], WARP_RANGE[1] + _SPACING / 2, _SPACING)
_POINTS = len(GRID)
ANCHORS = np.geomspace(WARP_RANGE[0] * 1.04, WARP_RANGE[1] / 1.02, 8)
NUDGE = 0.01
"""The speaker's warp is sought from those few, each tried a step of this size in log warp to either side."""
_TABULATED = np.append(GRID, np.outer(ANCHORS, [1 - NUDGE, 1 + NUDGE]))
_NEUTRAL = round((1 - WARP_RANGE[0]) / _SPACING)
_TINY = 1e-20

WARPS = layout(
    method=integers(),
    bands=integers(),
    matrices=floats(len(_TABULATED) * BANDS, BANDS),  # Transposed, one under another.
    bin_positions=floats(len(_TABULATED), fft.BINS),
    spread=floats(BANDS, fft.BINS),
)
SUBJECT = layout(
    log_energies=floats(BANDS),
    energies=floats(BANDS),
    power=floats(fft.BINS),
    unmoved=floats(BANDS),
    warped=floats(BANDS),
)
"""A frame that is ready to be warped, as often as the search needs."""


def prepare(warps: Record, preset: Preset, method: WarpMethod) -> None:
    warps.method, warps.bands = get_args(WarpMethod).index(method), preset.bands
    if method == "filterbank":
        warps.bin_positions = [functions.moved_bin_positions(preset, warp) for warp in _TABULATED]
        fill(warps.spread, mel.interpolation(preset, mel.bin_frequencies(preset)))
    else:
        matrix = functions.sinc_matrix if method == "sinc" else functions.interpolation_matrix
        fill(warps.matrices.reshape(-1, BANDS, BANDS), [matrix(preset, warp).T for warp in _TABULATED])


@inline
def within_range(warp: float) -> float:
    return min(max(warp, WARP_RANGE[0]), WARP_RANGE[1])


@inline
def nearest_point(warp: float) -> int:
    """On GRID."""
    return round((within_range(warp) - WARP_RANGE[0]) / _SPACING)


@inline
def points_around(warp: float) -> tuple[int, float]:
    """The point of GRID below `warp`, and the share of the way from it to the next."""
    position = (within_range(warp) - WARP_RANGE[0]) / _SPACING
    point = max(0, min(int(position), _POINTS - 2))
    return point, position - point


@inline
def _times_matrix(warps: Record, point: int, share: float, x: Floats) -> Vector:
    below = weigh_rows(x, warps.matrices, warps.bands, point * BANDS)
    return below + share * (weigh_rows(x, warps.matrices, warps.bands, (point + 1) * BANDS) - below) if share else below


@kernel
def _move_filters(warps: Record, point: int, share: float, power: Floats, out: Floats) -> None:
    """The log of the mean power under each moved triangle."""
    positions = (1 - share) * load(warps.bin_positions, point) + share * load(warps.bin_positions, point + (share > 0))
    store(out, 1)
    for b in range(warps.bands):
        triangle = maximum(1 - maximum(positions - b, b - positions), 0)
        out[b] = total(triangle * load(power)) / (total(triangle) + _TINY) + _TINY
    store(out, log(load(out)))


@kernel
def take_frame(warps: Record, subject: Record, power: Floats) -> None:
    """Make `subject.log_energies` ready. Moved filters also need the frame's `power` spectrum.

    That spectrum is first reshaped to the log energies, which have lost their noise and perhaps
    their mean. Its harmonics stay.
    """
    x = load(subject.log_energies)
    if warps.method == _IFE:
        store(subject.energies, exp(x))
    elif warps.method == _FILTERBANK:
        store(subject.power, (load(power) + _TINY) * (1 / (largest(load(power)) + _TINY)))
        _move_filters(warps, _NEUTRAL, 0.0, subject.power, subject.unmoved)
        store(subject.energies, minimum(x - load(subject.unmoved), 40))
        store(subject.power, load(subject.power) * exp(weigh_rows(subject.energies, warps.spread, warps.bands)))
        _move_filters(warps, _NEUTRAL, 0.0, subject.power, subject.unmoved)


@kernel
def _warp_to(warps: Record, subject: Record, point: int, share: float) -> None:
    if warps.method == _SINC:
        store(subject.warped, _times_matrix(warps, point, share, subject.log_energies))
    elif warps.method == _IFE:
        store(subject.warped, log(_times_matrix(warps, point, share, subject.energies) + _TINY))
    else:
        _move_filters(warps, point, share, subject.power, subject.warped)
        store(subject.warped, load(subject.warped) - load(subject.unmoved) + load(subject.log_energies))


@kernel
def warp_frame(warps: Record, subject: Record, warp: float) -> None:
    """Set `subject.warped`. With the sinc method this is Eq. 7 of Joshi et al."""
    point, share = points_around(warp)
    _warp_to(warps, subject, point, share)


@inline
def warp_beside(warps: Record, subject: Record, anchor: int, side: int) -> None:
    """The same, at half the cost, for a nudge below (`side` 0) or above (1) one of ANCHORS."""
    _warp_to(warps, subject, _POINTS + 2 * anchor + side, 0.0)

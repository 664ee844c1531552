"""Warp one frame of log energies, by any of the three methods."""

from typing import get_args

import numpy as np

from evenvoice.config import WARP_RANGE, WarpMethod
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import exp, log, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, fill, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, largest, load, maximum, minimum, store, total
from evenvoice.engine.spectrum import fft, interpolation
from evenvoice.engine.warp import functions
from evenvoice.presets import Preset

_SINC, _IFE, _FILTERBANK = (get_args(WarpMethod).index(name) for name in ("sinc", "ife", "filterbank"))
_SPACING = 0.01  # Between the warps that are tabulated. Any other warp is interpolated.
GRID = np.arange(WARP_RANGE[0], WARP_RANGE[1] + _SPACING / 2, _SPACING)
_POINTS = len(GRID)
# The warps at which a frame is scored. They keep inside the range, with room for a step to either side.
ANCHORS = np.geomspace(WARP_RANGE[0] * 1.04, WARP_RANGE[1] / 1.02, 8)
ANCHOR_DELTA = 0.01  # In log warp. A step to either side of an anchor gives the slope there.
_TABULATED = np.append(GRID, np.outer(ANCHORS, [1 - ANCHOR_DELTA, 1 + ANCHOR_DELTA]))
_NEUTRAL = round((1 - WARP_RANGE[0]) / _SPACING)  # The point of GRID whose warp is 1.
_TINY = 1e-20
_MAX_LOG_GAIN = 40  # In log power, or 174 dB. Its exponential still fits a float32.


@record
class Warps:
    method: int
    bands: int
    matrices: Floats = floats(len(_TABULATED) * BANDS, BANDS)  # Transposed, one under another.
    bin_positions: Floats = floats(len(_TABULATED), fft.BINS)
    interpolation: Record = interpolation.TABLE


@record
class WarpFrame:
    """A frame that is ready to be warped, as often as the search needs."""

    log_energies: Floats = floats(BANDS)
    energies: Floats = floats(BANDS)
    power: Floats = floats(fft.BINS)
    unmoved: Floats = floats(BANDS)  # The log of `power` under the filters at a warp of 1.
    warped: Floats = floats(BANDS)
    observation: Floats = floats(BANDS)  # What the canonical GMM scores of `warped`.
    change: Floats = floats(BANDS)  # The derivative of `observation` by the log of the warp.


def prepare(warps: Warps, preset: Preset, method: WarpMethod) -> None:
    warps.method = get_args(WarpMethod).index(method)
    warps.bands = preset.bands
    if method == "filterbank":
        warps.bin_positions[:] = [functions.moved_bin_positions(preset, warp) for warp in _TABULATED]
        interpolation.prepare(warps.interpolation, preset)
    else:
        matrix = functions.sinc_matrix if method == "sinc" else functions.interpolation_matrix
        fill(warps.matrices.reshape(-1, BANDS, BANDS), [matrix(preset, warp).T for warp in _TABULATED])


@inline
def within_range(warp: float) -> float:
    return min(max(warp, WARP_RANGE[0]), WARP_RANGE[1])


@inline
def nearest_point(warp: float) -> int:
    """The index of the warp in GRID that is nearest to `warp`."""
    return round((within_range(warp) - WARP_RANGE[0]) / _SPACING)


@inline
def points_around(warp: float) -> tuple[int, float]:
    """The point of GRID below `warp`, and the share of the way from it to the next."""
    position = (within_range(warp) - WARP_RANGE[0]) / _SPACING
    point = max(0, min(int(position), _POINTS - 2))
    return point, position - point


@inline
def _times_matrix(warps: Warps, point: int, share: float, x: Floats) -> Vector:
    below = weigh_rows(x, warps.matrices, warps.bands, point * BANDS)
    if not share:
        return below
    above = weigh_rows(x, warps.matrices, warps.bands, (point + 1) * BANDS)
    return below + share * (above - below)


@kernel
def _move_filters(warps: Warps, point: int, share: float, power: Floats, out: Floats) -> None:
    """The log of the mean power under each moved triangle."""
    above = point + 1 if share > 0 else point
    positions = (1 - share) * load(warps.bin_positions, point) + share * load(warps.bin_positions, above)
    store(out, 1)
    for b in range(warps.bands):
        triangle = maximum(1 - maximum(positions - b, b - positions), 0)
        out[b] = total(triangle * load(power)) / (total(triangle) + _TINY) + _TINY
    store(out, log(load(out)))


@kernel
def take_frame(warps: Warps, frame: WarpFrame, power: Floats) -> None:
    """Make `frame.log_energies` ready. Moved filters also need the frame's `power` spectrum.

    That spectrum is first reshaped to the log energies, which have lost their noise and perhaps
    their mean. Its harmonics stay.
    """
    x = load(frame.log_energies)
    if warps.method == _IFE:
        store(frame.energies, exp(x))
    elif warps.method == _FILTERBANK:
        store(frame.power, (load(power) + _TINY) * (1 / (largest(load(power)) + _TINY)))
        _move_filters(warps, _NEUTRAL, 0.0, frame.power, frame.unmoved)
        store(frame.energies, minimum(x - load(frame.unmoved), _MAX_LOG_GAIN))
        gains = scratch(fft.SPECTRUM).bins
        interpolation.to_bins(warps.interpolation, frame.energies, 1.0, gains)
        store(frame.power, load(frame.power) * load(gains))
        _move_filters(warps, _NEUTRAL, 0.0, frame.power, frame.unmoved)


@kernel
def _warp_to(warps: Warps, frame: WarpFrame, point: int, share: float) -> None:
    if warps.method == _SINC:
        store(frame.warped, _times_matrix(warps, point, share, frame.log_energies))
    elif warps.method == _IFE:
        store(frame.warped, log(_times_matrix(warps, point, share, frame.energies) + _TINY))
    else:
        _move_filters(warps, point, share, frame.power, frame.warped)
        store(frame.warped, load(frame.warped) - load(frame.unmoved) + load(frame.log_energies))


@kernel
def warp_frame(warps: Warps, frame: WarpFrame, warp: float) -> None:
    """Set `frame.warped`. With the sinc method this is Eq. 7 of Joshi et al."""
    point, share = points_around(warp)
    _warp_to(warps, frame, point, share)


@inline
def warp_beside(warps: Warps, frame: WarpFrame, anchor: int, side: int) -> None:
    """`warp_frame` for a step below (`side` 0) or above (1) one of ANCHORS. These are tabulated, so it costs half."""
    _warp_to(warps, frame, _POINTS + 2 * anchor + side, 0.0)

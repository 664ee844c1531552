"""Multichannel weighted prediction error (WPE; Nakatani et al., 2010, and Yoshioka and Nakatani, 2012).

The late reverberation in each microphone is predicted from `taps_for` earlier frames of them all, and subtracted. The
filter is solved from running correlations, in which each frame is weighted by about the inverse of its power. Each hop
updates one tile of bins: it takes in the frames since its last update, and is solved, so every hop costs the same. The
correlations are soon forgotten once their filter no longer fits.
"""

from collections.abc import Sequence

import numpy as np

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, exp, log
from evenvoice.engine.compiled.records import Floats, Records, field, floats, record, reserve, shaped
from evenvoice.engine.compiled.simd import Vector, load, maximum, segment, sqrt, store, store_segment, total
from evenvoice.engine.compiled.stages import Binding, stage
from evenvoice.engine.front import hermitian
from evenvoice.engine.front.frame import Frame, Stage
from evenvoice.engine.front.hermitian import DITHER, TILES, Entry, get, index, put
from evenvoice.engine.front.spectra import (
    LEVEL_RATE,
    RATE,
    SILENT_POWER,
    TILE,
    TINY,
    Spectrum,
    Transformer,
    minus,
    plus,
    power,
    scaled,
    store_tile,
    tile_of,
    times,
    times_conjugate,
    transformer_for,
)
from evenvoice.engine.spectrum.fft import BINS

DELAY = 1  # Frames. The usual 2 spares the early reflections, and leaves a recognizer a fifth more errors.
_MOST_TAPS = 12
_MOST_ORDER = 32  # A filter's order is its taps times the microphones. The work grows with the cube of it.
_MOST_ROWS = _MOST_ORDER + MOST_MICROPHONES  # Of the correlations: the stacked taps, and then the frame to predict.
_MOST_ENTRIES = hermitian.entries(_MOST_ROWS)
_UPDATE_HOPS = TILES  # Between two updates of one tile.
_RING = 32  # Frames that are kept: those of one update, and the taps before them.

_FORGETTING_FACTOR = 0.98  # Of the correlations, for each update: a memory of 13 s.
_FIT_FORGETTING = 0.96  # The forgetting factor, for each hop, of the sums that show whether the filter still fits.
_USUAL_MISMATCH = 0.45  # Even a filter that fits may need its prediction scaled by this share.
_LOSS_PER_MISMATCH = 1.5  # The share of the correlations that an update drops, for each unit of mismatch beyond that.
_LEAST_KEPT = 0.5  # The share of the correlations that an update keeps, whatever the mismatch.
_LEAST_FRAMES = 100  # A younger filter fits badly for want of frames, so its mismatch is ignored.
_SCALE_FORGETTING = 0.8  # The forgetting factor, for each hop, of the sums that scale each bin's prediction.

_PRIOR_FRAMES = 3.0  # The diagonal loading is this over the frames that were heard, so a young filter stays small.
_LEAST_LOADING = 1e-4
_POWER_FLOOR = 0.1  # This share of the input's power is added to the output's, to keep a frame's weight bounded.
_LOUDEST = 1e3  # A frame that is more than 30 dB over the level counts for no more than one that is 30 dB over it.
_FASTEST_DECAY = 0.2  # The power that weights a frame falls by at most 7 dB in a hop, as in a room.


@record
class _Weights:
    inverse_power: Floats = floats(BINS)


@record
class _Tile:
    """What is tracked in each bin of a tile."""

    cross: Floats = floats(TILE)  # A running sum of the input times the prediction.
    predicted_power: Floats = floats(TILE)  # A running sum too.
    level: Floats = floats(TILE)  # The running mean of the output's log power.
    held_power: Floats = floats(TILE)  # The output's power, falling no faster than `_FASTEST_DECAY`.


@record
class Learned:
    correlations: Records = field(Entry, TILES * _MOST_ENTRIES)  # Shaped (tiles, entries).
    filters: Records = field(Entry, TILES * MOST_MICROPHONES * _MOST_ORDER)  # Shaped (tiles, microphones, order).
    frames: Floats = floats(TILES)  # The effective number of frames in each tile's correlations.
    cross: float  # These two are as in `_Tile`, but summed over all bins, each relative to its own power.
    predicted_power: float


@record
class _Memory:
    hop: int = field(np.int64)
    tiles: Records = field(_Tile, TILES)
    weights: Records = field(_Weights, _RING)
    past: Records = field(Spectrum, _RING * MOST_MICROPHONES)  # Shaped (frames, microphones).
    work: Records = field(Entry, max(_MOST_ENTRIES, 2 * _UPDATE_HOPS * _MOST_ROWS))


@inline
def taps_for(microphones: int) -> int:
    return min(_MOST_ORDER // microphones, _MOST_TAPS)


@stage(Frame)
def dereverberate(tables: Transformer, memory: _Memory, learned: Learned, frame: Frame) -> None:
    microphones = frame.microphones
    hop = memory.hop
    work = memory.work[:]
    order = taps_for(microphones) * microphones
    spectra = frame.spectra[:microphones]
    past = shaped(memory.past, _RING, microphones)
    filters = shaped(learned.filters, TILES * microphones, order).reshape(TILES, microphones, order)
    learned.cross = _FIT_FORGETTING * learned.cross + TINY
    learned.predicted_power = _FIT_FORGETTING * learned.predicted_power + TINY
    for tile in range(TILES):
        at = tile * TILE
        tracked = memory.tiles[tile]
        _predict(filters[tile], past, hop, at, work)
        scale, input_power = _safe_scale(spectra, work, at, tracked, learned)
        output_power = _POWER_FLOOR * input_power
        for m in range(microphones):
            z = tile_of(spectra[m], at)
            store_tile(past[hop % _RING, m], at, z)
            z = minus(z, scaled(get(work[m]), scale))
            store_tile(spectra[m], at, z)
            output_power += power(z)
        store_segment(memory.weights[hop % _RING].inverse_power, at, _inverse_power(output_power, tracked))
    tile = hop % TILES
    forgetting = _forgetting_factor(learned, tile)
    correlations = shaped(learned.correlations, TILES, hermitian.entries(order + microphones))[tile]
    _correlate(correlations, forgetting, past, memory.weights[:], hop, tile * TILE, order, work)
    learned.frames[tile] = forgetting * learned.frames[tile] + min(hop + 1, _UPDATE_HOPS)
    _solve(correlations, _LEAST_LOADING + _PRIOR_FRAMES / learned.frames[tile], work, filters[tile])
    memory.hop += 1


def dereverberator() -> Stage[Learned]:
    return Stage(Binding(dereverberate, transformer_for(RATE), reserve(_Memory)), reserve(Learned))


@inline
def _predict(filters: Records, past: Records, hop: int, at: int, out: Records) -> None:
    """Set `out[m]` to one tile of the late reverberation in microphone `m`."""
    microphones, order = filters.shape
    for m in range(microphones):
        z = scaled(get(filters[m, 0]), 0)
        for tap in range(order // microphones):
            earlier = past[(hop - DELAY - tap) % _RING]
            for other in range(microphones):
                z = plus(z, times(get(filters[m, tap * microphones + other]), tile_of(earlier[other], at)))
        put(out[m], z)


@inline
def _safe_scale(
    spectra: Sequence[Spectrum], predicted: Records, at: int, tracked: _Tile, learned: Learned
) -> tuple[Vector, Vector]:
    """The prediction's least-squares scale over the last few frames, from 0 to 1, and the power of all microphones.

    Unscaled, a filter that has not yet heard this talker's place would add more reverberation than it takes away.
    """
    cross = predicted_power = input_power = TINY + 0 * load(tracked.cross)
    for m in range(len(spectra)):
        z = tile_of(spectra[m], at)
        prediction = get(predicted[m])
        cross += times_conjugate(z, prediction)[0]
        predicted_power += power(prediction)
        input_power += power(z)
    learned.cross += total(cross / (input_power + predicted_power))
    learned.predicted_power += total(predicted_power / (input_power + predicted_power))
    store(tracked.cross, _SCALE_FORGETTING * load(tracked.cross) + cross)
    store(tracked.predicted_power, _SCALE_FORGETTING * load(tracked.predicted_power) + predicted_power)
    return clip(load(tracked.cross) / load(tracked.predicted_power), 0, 1), input_power


@inline
def _inverse_power(output_power: Vector, tracked: _Tile) -> Vector:
    """A frame's weight in the correlations: 1 / (power^(3/4) level^(1/4)).

    The 3/4 suits a super-Gaussian source (Jukić et al., 2015), and in noise does better than 1. The last quarter goes
    to the recent level, so that a loud stretch does not outweigh the quiet ones after it. Digital silence, as from a
    noise gate, says nothing of the room, and has no weight.
    """
    sounding = output_power / (output_power + SILENT_POWER)
    store(tracked.level, load(tracked.level) + LEVEL_RATE * sounding * (log(output_power) - load(tracked.level)))
    store(tracked.held_power, maximum(_FASTEST_DECAY * load(tracked.held_power), output_power))
    held = load(tracked.held_power)
    return sounding * sounding / (held * sqrt(sqrt(exp(load(tracked.level)) / held + 1 / _LOUDEST)))


@inline
def _forgetting_factor(learned: Learned, tile: int) -> float:
    """For this update of a tile's correlations.

    The right filter's prediction has a least-squares scale of 1. If it needs another, the room or the talker has moved.
    """
    if learned.frames[tile] <= _LEAST_FRAMES:
        return _FORGETTING_FACTOR
    mismatch = max(abs(1 - learned.cross / learned.predicted_power) - _USUAL_MISMATCH, 0.0)
    return float(_FORGETTING_FACTOR * max(1 - _LOSS_PER_MISMATCH * mismatch, _LEAST_KEPT))


@kernel
def _correlate(
    sums: Records, forgetting: float, past: Records, weights: Records, hop: int, at: int, order: int, work: Records
) -> None:
    """Add the frames since the last update to one tile's `sums`.

    Their first `order` rows correlate the stacked taps with each other. Each later row correlates a microphone's own
    frame with those taps.
    """
    microphones = past.shape[1]
    rows = order + microphones
    count = rows * _UPDATE_HOPS
    plain = work[:count].reshape(rows, _UPDATE_HOPS)
    weighted = work[count : 2 * count].reshape(rows, _UPDATE_HOPS)
    for row in range(rows):
        age = DELAY + row // microphones if row < order else 0
        for n in range(_UPDATE_HOPS):
            z = tile_of(past[(hop - n - age) % _RING, row % microphones], at)
            put(plain[row, n], z)
            put(weighted[row, n], scaled(z, segment(weights[(hop - n) % _RING].inverse_power, at, TILE)))
    for row in range(rows):
        for column in range(min(row + 1, order)):
            z = scaled(get(sums[index(row, column)]), forgetting)
            for n in range(_UPDATE_HOPS):
                z = plus(z, times_conjugate(get(weighted[row, n]), get(plain[column, n])))
            put(sums[index(row, column)], (z[0] + DITHER, z[1] + DITHER))


@kernel
def _solve(sums: Records, loading: float, work: Records, filters: Records) -> None:
    """Set one tile's `filters` from the normal equations, with a diagonal `loading` that is relative to each entry."""
    microphones, order = filters.shape
    for n in range(len(sums)):
        put(work[n], get(sums[n]))
    for n in range(order):
        store(work[index(n, n)].real, (1 + loading) * load(work[index(n, n)].real) + TINY)
    hermitian.solve(work, order, order + microphones)
    for m in range(microphones):
        for n in range(order):
            put(filters[m, n], get(work[index(order + m, n)]))

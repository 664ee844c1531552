"""Multichannel weighted prediction error (WPE; Nakatani et al., 2010, and Yoshioka and Nakatani, 2012).

The late reverberation in each microphone is predicted from `taps` earlier frames of them all, and subtracted. The
filter is solved from running correlations, in which a frame is weighted by its `inverse_power`. In each hop one tile of
bins takes in the frames since its last turn, and is solved, so every hop costs the same. The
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
    RATE,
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
_MOST_WEIGHTS = 32  # Taps times microphones. The work grows with the cube of this.
_MOST_ENTRIES = hermitian.entries(_MOST_WEIGHTS + MOST_MICROPHONES)
_KEPT = 0.98  # Of the correlations, in a turn: a memory of 13 s.
_FIT_KEPT = 0.96  # Of the sums that show whether the filter still fits, in a hop.
_USUAL_MISMATCH = 0.45  # The share by which a fitting filter's prediction may need scaling.
_FORGETTING = 1.5  # Of the correlations in a turn, for each unit of mismatch beyond that,
_LEAST_KEPT = 0.5  # though this much is kept,
_LEAST_FRAMES = 100  # and all of it in a filter so young that it fits badly for want of frames.
_LEVEL_RATE = 0.03  # At which a bin's level follows its log power, in a hop.
_LOUDEST = 1e3  # A power that is more than this over the level counts as this.
_PRIOR_FRAMES = 3.0  # The diagonal is loaded by this over the frames that were heard, so a young filter stays small.
_LEAST_LOADING = 1e-4
_POWER_FLOOR = 0.1  # Share of the power that was heard, which is added to what is left. It keeps the weights bounded.
_SILENCE = 1.0  # A power under the rounding of int16 samples.
_FASTEST_DECAY = 0.2  # Of a power in a hop, or 7 dB.
_AGREEMENT_KEPT = 0.8  # In a hop.
_RING = 32  # Frames, for a turn's and the taps before them.


@record
class _Weights:
    inverse_power: Floats = floats(BINS)


@record
class _Agreement:
    along: Floats = floats(TILE)  # Running sums: of the prediction times what was heard, and of its own power.
    strength: Floats = floats(TILE)
    level: Floats = floats(TILE)  # The running mean of the log power.
    recent: Floats = floats(TILE)  # The power, falling no faster than a room's.


@record
class Learned:
    correlations: Records = field(Entry, TILES * _MOST_ENTRIES)  # Shaped (tiles, entries).
    filters: Records = field(Entry, TILES * MOST_MICROPHONES * _MOST_WEIGHTS)  # Shaped (tiles, microphones, weights).
    frames: Floats = floats(TILES)  # That each tile's correlations rest on.
    along: float  # As in `_Agreement`, but over all bins, each by its weight.
    strength: float


@record
class _Memory:
    hop: int = field(np.int64)
    agreement: Records = field(_Agreement, TILES)
    weights: Records = field(_Weights, _RING)
    past: Records = field(Spectrum, _RING * MOST_MICROPHONES)  # Shaped (frames, microphones).
    work: Records = field(Entry, max(_MOST_ENTRIES, 2 * TILES * (_MOST_WEIGHTS + MOST_MICROPHONES)))


@inline
def taps_for(microphones: int) -> int:
    return min(_MOST_WEIGHTS // microphones, _MOST_TAPS)


@inline
def _inverse_power(power: Vector, agreement: _Agreement) -> Vector:
    """To the power of 3/4, as for a super-Gaussian source (Jukić et al., 2015). In noise that does better than 1.

    The last quarter goes to the recent level, so that a loud stretch does not outweigh the quiet ones after it.
    Digital silence, as from a noise gate, says nothing of the room, and has no weight.
    """
    sounding = power / (power + _SILENCE)
    store(agreement.level, load(agreement.level) + _LEVEL_RATE * sounding * (log(power) - load(agreement.level)))
    store(agreement.recent, maximum(_FASTEST_DECAY * load(agreement.recent), power))
    power = load(agreement.recent)
    return sounding * sounding / (power * sqrt(sqrt(exp(load(agreement.level)) / power + 1 / _LOUDEST)))


@stage(Frame)
def dereverberate(tables: Transformer, memory: _Memory, learned: Learned, frame: Frame) -> None:
    microphones, hop, work = frame.microphones, memory.hop, memory.work[:]
    size, spectra = taps_for(microphones) * microphones, frame.spectra[:microphones]
    past = shaped(memory.past, _RING, microphones)
    filters = shaped(learned.filters, TILES * microphones, size).reshape(TILES, microphones, size)
    learned.along = _FIT_KEPT * learned.along + TINY
    learned.strength = _FIT_KEPT * learned.strength + TINY
    for tile in range(TILES):
        at, agreement = tile * TILE, memory.agreement[tile]
        _predict(filters[tile], past, hop, at, work)
        share, left = _safe_share(spectra, work, at, agreement, learned)
        for m in range(microphones):
            z = tile_of(spectra[m], at)
            store_tile(past[hop % _RING, m], at, z)
            z = minus(z, scaled(get(work[m]), share))
            store_tile(spectra[m], at, z)
            left += power(z)
        store_segment(memory.weights[hop % _RING].inverse_power, at, _inverse_power(left, agreement))
    tile = hop % TILES
    kept = _share_kept(learned, tile)
    correlations = shaped(learned.correlations, TILES, hermitian.entries(size + microphones))[tile]
    _correlate(correlations, kept, past, memory.weights[:], hop, tile * TILE, size, work)
    learned.frames[tile] = kept * learned.frames[tile] + min(hop + 1, TILES)
    _solve(correlations, _LEAST_LOADING + _PRIOR_FRAMES / learned.frames[tile], work, filters[tile])
    memory.hop += 1


def dereverberator() -> Stage[Learned]:
    return Stage(Binding(dereverberate, transformer_for(RATE), reserve(_Memory)), reserve(Learned))


@inline
def _share_kept(fit: Learned, tile: int) -> float:
    """Of a tile's correlations, in this turn.

    The right filter's prediction is wholly borne out. If it needs scaling, up or down, something has changed.
    """
    mismatch = max(abs(1 - fit.along / fit.strength) - _USUAL_MISMATCH, 0.0) * (fit.frames[tile] > _LEAST_FRAMES)
    return float(_KEPT * max(1 - _FORGETTING * mismatch, _LEAST_KEPT))


@inline
def _predict(filters: Floats, past: Floats, hop: int, at: int, out: Floats) -> None:
    microphones, size = filters.shape
    for m in range(microphones):
        z = scaled(get(filters[m, 0]), 0)
        for tap in range(size // microphones):
            earlier = past[(hop - DELAY - tap) % _RING]
            for other in range(microphones):
                z = plus(z, times(get(filters[m, tap * microphones + other]), tile_of(earlier[other], at)))
        put(out[m], z)


@inline
def _safe_share(
    heard: Sequence[Spectrum], predicted: Floats, at: int, agreement: _Agreement, fit: Learned
) -> tuple[Vector, Vector]:
    """The share of the prediction that the last few frames bear out, and the floor on the power that is left.

    A filter that has not yet heard this talker's place would add more reverberation than it takes away.
    """
    along = strength = whole = TINY + 0 * load(agreement.along)
    for m in range(len(heard)):
        z, prediction = tile_of(heard[m], at), get(predicted[m])
        along, strength, whole = (
            along + times_conjugate(z, prediction)[0],
            strength + power(prediction),
            whole + power(z),
        )
    fit.along += total(along / (whole + strength))
    fit.strength += total(strength / (whole + strength))
    store(agreement.along, _AGREEMENT_KEPT * load(agreement.along) + along)
    store(agreement.strength, _AGREEMENT_KEPT * load(agreement.strength) + strength)
    return clip(load(agreement.along) / load(agreement.strength), 0, 1), _POWER_FLOOR * whole


@kernel
def _correlate(
    sums: Floats, kept: float, past: Floats, weights: Floats, hop: int, at: int, size: int, work: Floats
) -> None:
    """Add the latest frames to the correlations of the stacked taps, which the microphones' own frames follow."""
    microphones = past.shape[1]
    rows = size + microphones
    plain, weighted = (
        work[: rows * TILES].reshape(rows, TILES),
        work[rows * TILES : 2 * rows * TILES].reshape(rows, TILES),
    )
    for row in range(rows):
        age = DELAY + row // microphones if row < size else 0
        for n in range(TILES):
            z = tile_of(past[(hop - n - age) % _RING, row % microphones], at)
            put(plain[row, n], z)
            put(weighted[row, n], scaled(z, segment(weights[(hop - n) % _RING].inverse_power, at, TILE)))
    for row in range(rows):
        for column in range(min(row + 1, size)):
            z = scaled(get(sums[index(row, column)]), kept)
            for n in range(TILES):
                z = plus(z, times_conjugate(get(weighted[row, n]), get(plain[column, n])))
            put(sums[index(row, column)], (z[0] + DITHER, z[1] + DITHER))


@kernel
def _solve(sums: Floats, loading: float, work: Floats, filters: Floats) -> None:
    microphones, size = filters.shape
    for n in range(len(sums)):
        put(work[n], get(sums[n]))
    for n in range(size):
        store(work[index(n, n)].real, (1 + loading) * load(work[index(n, n)].real) + TINY)
    hermitian.solve(work, size, size + microphones)
    for m in range(microphones):
        for n in range(size):
            put(filters[m, n], get(work[index(size + m, n)]))

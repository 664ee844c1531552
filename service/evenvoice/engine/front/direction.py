"""Tell an echo whose reference is late from a reference that holds the microphone's own sound.

In both the microphone comes first. The second is sidetone, or the far end's echo, and cancelling it would remove the
near-end talker. An echo differs in two ways. It has a room's tail, so what its direct sound leaves unexplained
resembles the reference's past more than its future. And that tail and the noise fill its gaps, so it is the denser.
"""

from collections.abc import Sequence

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import Floats, field, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, sqrt, store_segment, total
from evenvoice.engine.front import spectra
from evenvoice.engine.front.delay import BINS, CLEAR, FIRST_BIN, Band
from evenvoice.engine.front.spectra import (
    HOP,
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
)

_FRAMES = 40  # That are judged at once: 0.64 s.
_KEPT_HOPS = 108  # For those frames at the earliest lag.
_KEPT = _KEPT_HOPS * HOP  # Samples.
_TAIL_HOPS = 3  # In which the tail is looked for.
_LEAST_RESIDUAL = 0.01  # Of the microphone's power. A residual this faint counts for half.
_LEAST_TAIL = 0.5  # A score. A copy gives 0 ± 0.3, an echo about 6, and one in noise or double-talk 1.5.
_DB = 4.343  # In a unit of log power.
_DEEPEST_GAP = 1e-4  # Of a bin's mean power, so that digital silence does not outweigh the rest.
_DENSITY_WEIGHT = 2.0  # Evidence for each dB by which the microphone is the denser. The echo of speech gives 1 or 2 dB.
_STEADY_DB = -2.9  # A microphone that is denser than this holds no voice, and has no gaps. A steady noise gives -2.5.


@record
class Signals:
    """The recent samples, in rings. The first frame is repeated at the end, so that every frame lies in one piece."""

    heard: Floats = floats(_KEPT + 2 * HOP)
    played: Floats = floats(_KEPT + 2 * HOP)


@record
class _Frames:
    heard: Sequence[Band] = field(Band, _FRAMES)
    played: Sequence[Band] = field(Band, _FRAMES)


@inline
def keep(ring: Floats, hop: int, samples: Vector) -> None:
    store_segment(ring, hop % _KEPT_HOPS * HOP, samples)
    if hop % _KEPT_HOPS < 2:
        store_segment(ring, _KEPT + hop % _KEPT_HOPS * HOP, samples)


@kernel
def analyse(tables: Transformer, ring: Floats, hop: int, sooner: int, out: Spectrum) -> None:
    """The frame that ends with hop number `hop`, or `sooner` by some samples."""
    spectra.analyse(tables, ring[((hop - 1) * HOP - sooner) % _KEPT :], out)


@kernel
def evidence_of_echo(tables: Transformer, signals: Signals, hop: int, delay: int) -> float:
    """Positive if the microphone holds the reference's echo at `delay` samples, and negative if it may be the source.

    It is 0 if the two have lately had nothing in common.
    """
    frames, spectrum = scratch(_Frames), scratch(Spectrum)
    for n in range(_FRAMES):
        analyse(tables, signals.heard, hop - n, max(-delay, 0), spectrum)
        _copy_band(spectrum, frames.heard[n])
        analyse(tables, signals.played, hop - n, max(delay, 0), spectrum)
        _copy_band(spectrum, frames.played[n])
    related = heard_db = played_db = chance = tail = 0.0
    for at in range(0, BINS, TILE):
        related += _relatedness(frames, at)
        heard_db += _density_db(frames.heard, at)
        played_db += _density_db(frames.played, at)
        _separate(frames, at)
        for n in range(_FRAMES):
            chance += total(power(tile_of(frames.played[n], at)))
        for lag in range(1, _TAIL_HOPS + 1):
            tail += _coherent_power(frames, at, lag) - _coherent_power(frames, at, -lag)
    if related < CLEAR:
        return 0.0
    return min(tail / chance - _LEAST_TAIL, _DENSITY_WEIGHT * (heard_db - min(played_db, _STEADY_DB)))


@inline
def _copy_band(spectrum: Spectrum, out: Band) -> None:
    for at in range(0, BINS, TILE):
        store_tile(out, at, tile_of(spectrum, FIRST_BIN + at))


@kernel
def _relatedness(frames: _Frames, at: int) -> float:
    """A run of bins' part of the two signals' score, as `delay` has it."""
    sums = scaled(tile_of(frames.heard[0], at), 0)
    for n in range(_FRAMES):
        product = times_conjugate(tile_of(frames.heard[n], at), tile_of(frames.played[n], at))
        sums = plus(sums, scaled(product, 1 / sqrt(power(product) + TINY)))
    return float(total(power(sums)) / (BINS * _FRAMES))


@kernel
def _density_db(frames: Sequence[Band], at: int) -> float:
    """A run of bins' part of the mean dB by which a frame's power lies over its bin's mean. Gaps lower it."""
    mean = density = 0 * tile_of(frames[0], at)[0]
    for frame in frames:
        mean += power(tile_of(frame, at)) * (1 / _FRAMES)
    for frame in frames:
        density += _DB * log(power(tile_of(frame, at)) / (mean + TINY) + _DEEPEST_GAP)
    return float(total(density) / (BINS * _FRAMES))


@kernel
def _separate(frames: _Frames, at: int) -> None:
    """Take the direct sound out of the microphone's frames, by one weight in each bin, and whiten both signals.

    The reference is whitened only above its mean, since a faint frame's tail is lost in the noise.
    """
    cross = scaled(tile_of(frames.heard[0], at), 0)
    of_played = cross[0] + TINY
    for n in range(_FRAMES):
        cross = plus(cross, times_conjugate(tile_of(frames.heard[n], at), tile_of(frames.played[n], at)))
        of_played += power(tile_of(frames.played[n], at))
    weight = scaled(cross, 1 / of_played)
    for n in range(_FRAMES):
        heard, played = tile_of(frames.heard[n], at), tile_of(frames.played[n], at)
        residual = minus(heard, times(weight, played))
        floor = _LEAST_RESIDUAL * power(heard) + TINY
        store_tile(frames.heard[n], at, scaled(residual, 1 / sqrt(power(residual) + floor)))
        store_tile(frames.played[n], at, scaled(played, 1 / sqrt(power(played) + of_played * (1 / _FRAMES))))


@kernel
def _coherent_power(frames: _Frames, at: int, lag: int) -> float:
    """Between each of the microphone's frames and the reference `lag` hops before it, in a run of bins."""
    sums = scaled(tile_of(frames.heard[0], at), 0)
    for n in range(max(-lag, 0), _FRAMES - max(lag, 0)):
        sums = plus(sums, times_conjugate(tile_of(frames.heard[n], at), tile_of(frames.played[n + lag], at)))
    return float(total(power(sums)))

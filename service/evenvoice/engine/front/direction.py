"""Tell an echo whose reference is late from a reference that holds the microphone's own sound.

In both the microphone comes first. The second is sidetone, or the far end's echo, and cancelling it would remove the
near-end talker. An echo differs in two ways. It has a room's tail, so what its direct sound leaves unexplained
resembles the reference's past more than its future. And that tail and the noise fill its gaps, so it is the denser: its
power is flatter over time.
"""

from collections.abc import Sequence

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import Floats, field, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, sqrt, store_segment, total
from evenvoice.engine.front import spectra
from evenvoice.engine.front.delay import BAND_BINS, CLEAR_SCORE, EARLIEST, FIRST_BIN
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
from evenvoice.engine.units import DB_PER_LOG_POWER

_FRAMES = 40  # That are judged at once: 0.64 s.
_RING_HOPS = EARLIEST + _FRAMES + 4  # For those frames at the earliest lag, with room for a frame's length.
_RING_SAMPLES = _RING_HOPS * HOP
_TAIL_HOPS = 3  # The lags after the direct sound at which the tail is looked for.
_LEAST_RESIDUAL = 0.01  # A residual 20 dB under the microphone's power counts for half.
_LEAST_TAIL = 0.5  # The tail's score is 0 ± 0.3 for a copy, about 6 for an echo, and 1.5 in noise or double-talk.
_DB_PER_LOG_POWER = round(DB_PER_LOG_POWER, 3)  # As it was when the constants below were tuned.
_DEEPEST_GAP = 1e-4  # A gap counts as at most 40 dB deep, so that digital silence does not outweigh the rest.
_DENSITY_WEIGHT = 2.0  # Evidence for each dB by which the microphone is the denser. The echo of speech gives 1 or 2 dB.
_STEADY_DB = -2.9  # A microphone that is denser than this holds no voice, and has no gaps. A steady noise gives -2.5.


@record
class Signals:
    """Rings of the latest samples. The first frame is repeated at the end, so that every frame lies in one piece."""

    mic: Floats = floats(_RING_SAMPLES + 2 * HOP)
    reference: Floats = floats(_RING_SAMPLES + 2 * HOP)


@record
class _Band:
    """The bins of a spectrum that the delay search compares."""

    real: Floats = floats(BAND_BINS)
    imag: Floats = floats(BAND_BINS)


@record
class _Frames:
    """The newest frame comes first."""

    mic: Sequence[_Band] = field(_Band, _FRAMES)
    reference: Sequence[_Band] = field(_Band, _FRAMES)


@inline
def keep(ring: Floats, hop: int, samples: Vector) -> None:
    store_segment(ring, hop % _RING_HOPS * HOP, samples)
    if hop % _RING_HOPS < 2:
        store_segment(ring, _RING_SAMPLES + hop % _RING_HOPS * HOP, samples)


@kernel
def analyse(tables: Transformer, ring: Floats, hop: int, sooner: int, out: Spectrum) -> None:
    """The spectrum of the frame that ends `sooner` samples before the end of hop number `hop`."""
    spectra.analyse(tables, ring[((hop - 1) * HOP - sooner) % _RING_SAMPLES :], out)


@kernel
def evidence_of_echo(tables: Transformer, signals: Signals, hop: int, delay: int) -> float:
    """Positive if the microphone holds the reference's echo at `delay` samples, and negative if it may be the source.

    It is the weaker of the tail's evidence and the density's, and 0 if the two have lately had nothing in common.
    """
    frames = scratch(_Frames)
    spectrum = scratch(Spectrum)
    for n in range(_FRAMES):
        analyse(tables, signals.mic, hop - n, max(-delay, 0), spectrum)
        _copy_band(spectrum, frames.mic[n])
        analyse(tables, signals.reference, hop - n, max(delay, 0), spectrum)
        _copy_band(spectrum, frames.reference[n])
    score = mic_db = reference_db = chance = tail = 0.0
    for at in range(0, BAND_BINS, TILE):
        score += _phat_score(frames, at)
        mic_db += _density_db(frames.mic, at)
        reference_db += _density_db(frames.reference, at)
        _remove_direct_sound(frames, at)
        for n in range(_FRAMES):
            chance += total(power(tile_of(frames.reference[n], at)))
        for lag in range(1, _TAIL_HOPS + 1):
            tail += _coherent_power(frames, at, lag) - _coherent_power(frames, at, -lag)
    if score < CLEAR_SCORE:
        return 0.0
    by_tail = tail / chance - _LEAST_TAIL
    by_density = _DENSITY_WEIGHT * (mic_db - min(reference_db, _STEADY_DB))
    return min(by_tail, by_density)


@inline
def _copy_band(spectrum: Spectrum, out: _Band) -> None:
    for at in range(0, BAND_BINS, TILE):
        store_tile(out, at, tile_of(spectrum, FIRST_BIN + at))


@kernel
def _phat_score(frames: _Frames, at: int) -> float:
    """One tile's part of the two signals' score, on the scale of the delay search's."""
    sums = scaled(tile_of(frames.mic[0], at), 0)
    for n in range(_FRAMES):
        cross = times_conjugate(tile_of(frames.mic[n], at), tile_of(frames.reference[n], at))
        sums = plus(sums, scaled(cross, 1 / sqrt(power(cross) + TINY)))
    return float(total(power(sums)) / (BAND_BINS * _FRAMES))


@kernel
def _density_db(frames: Sequence[_Band], at: int) -> float:
    """One tile's part of the density: a bin's geometric mean power over its arithmetic mean, in dB. Gaps lower it."""
    mean = density = 0 * tile_of(frames[0], at)[0]
    for frame in frames:
        mean += power(tile_of(frame, at)) * (1 / _FRAMES)
    for frame in frames:
        density += _DB_PER_LOG_POWER * log(power(tile_of(frame, at)) / (mean + TINY) + _DEEPEST_GAP)
    return float(total(density) / (BAND_BINS * _FRAMES))


@kernel
def _remove_direct_sound(frames: _Frames, at: int) -> None:
    """Subtract the reference from the microphone's frames, by one least-squares weight in each bin, and whiten both.

    The reference is whitened only above its mean, since a faint frame's tail is lost in the noise.
    """
    cross = scaled(tile_of(frames.mic[0], at), 0)
    energy = cross[0] + TINY
    for n in range(_FRAMES):
        cross = plus(cross, times_conjugate(tile_of(frames.mic[n], at), tile_of(frames.reference[n], at)))
        energy += power(tile_of(frames.reference[n], at))
    weight = scaled(cross, 1 / energy)
    for n in range(_FRAMES):
        mic = tile_of(frames.mic[n], at)
        reference = tile_of(frames.reference[n], at)
        residual = minus(mic, times(weight, reference))
        floor = _LEAST_RESIDUAL * power(mic) + TINY
        store_tile(frames.mic[n], at, scaled(residual, 1 / sqrt(power(residual) + floor)))
        store_tile(frames.reference[n], at, scaled(reference, 1 / sqrt(power(reference) + energy * (1 / _FRAMES))))


@kernel
def _coherent_power(frames: _Frames, at: int, lag: int) -> float:
    """In one tile, the power of the summed cross-spectrum of the microphone and the reference `lag` hops before it."""
    sums = scaled(tile_of(frames.mic[0], at), 0)
    for n in range(max(-lag, 0), _FRAMES - max(lag, 0)):
        sums = plus(sums, times_conjugate(tile_of(frames.mic[n], at), tile_of(frames.reference[n + lag], at)))
    return float(total(power(sums)))

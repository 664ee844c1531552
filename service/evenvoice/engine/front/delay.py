"""Estimate the echo's delay: how much later than the reference it reaches the microphone. It may also be sooner.

Both spectra are whitened, as in GCC-PHAT. At each lag, in hops, their product is averaged over time. The lag's score is
the power of that average over what chance would give, and the average's inverse transform gives the delay to a sample.
"""

from collections.abc import Sequence

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, field, floats, record, scratch
from evenvoice.engine.compiled.simd import segment, sqrt, store, total
from evenvoice.engine.front.spectra import (
    HOP,
    TILE,
    TINY,
    Spectrum,
    Transformer,
    plus,
    power,
    scaled,
    store_tile,
    tile_of,
    times_conjugate,
)
from evenvoice.engine.spectrum import fft

LATEST = 72  # Hops by which the echo may follow the reference: 1 s, and room for a filter's own delay.
EARLIEST = 64  # Hops by which it may come first: 1 s.
CLEAR = 2.5  # The score at which two signals are surely related. Chance gives 1, and two unrelated voices up to 1.9.
SHARP = 150.0  # The same for the cross-correlation's peak, which shows a direct sound sooner. Chance gives 15 to 50.
LOST = 1.8  # A score under this is no better than chance.
OVER_OTHERS = 1.5  # How much a lag's score must exceed its rivals'.
FIRST_BIN = 8  # 250 Hz, under which a small loudspeaker plays little.
BINS = 176  # Up to 5750 Hz. A device's own processing spares the upper bins most.
_KEPT = 0.96  # Of the averages, in a hop: a memory of 0.4 s.
_LEVEL_KEPT = 0.98  # Of the reference's peak level, in a hop: it falls by 5 dB a second.
_ONSET_EXPONENT = 0.25  # When that level rises, the averages shrink by this power of the rise: they held only hiss.
_FAINT = 1e-4  # A bin with this share of that level counts for half, so that a pause in the reference says nothing.


@record
class Band:
    """The bins that are compared."""

    real: Floats = floats(BINS)
    imag: Floats = floats(BINS)
    weight: float  # The power that it holds, or for an average, would hold by chance.
    score: float  # Of an average.
    kept: float  # Of an average, when this frame of the reference is added to it.


@record
class Search:
    averages: Sequence[Band] = field(Band, EARLIEST + LATEST)  # Lag 0 is number `EARLIEST`.
    level: float


@record
class Recent:
    """The whitened spectra, in rings."""

    played: Sequence[Band] = field(Band, LATEST)
    heard: Sequence[Band] = field(Band, LATEST)


@kernel
def _whiten(spectrum: Spectrum, floor: float, out: Band) -> None:
    out.weight = 0
    for at in range(0, BINS, TILE):
        z = tile_of(spectrum, FIRST_BIN + at)
        z = scaled(z, 1 / sqrt(power(z) + floor))
        store_tile(out, at, z)
        out.weight += total(power(z))


@inline
def _correlate(average: Band, heard: Band, played: Band) -> None:
    """Add the product of two whitened spectra to their `average`. It keeps its score while either is silent."""
    if played.weight * heard.weight > BINS:
        strength = chance = 0 * segment(average.real, 0, TILE)
        for at in range(0, BINS, TILE):
            product = times_conjugate(tile_of(heard, at), tile_of(played, at))
            z = plus(scaled(tile_of(average, at), played.kept), product)
            store_tile(average, at, z)
            strength += power(z)
            chance += power(product)
        average.weight = played.kept**2 * average.weight + total(chance) + TINY
        average.score = total(strength) / average.weight


@kernel
def clear(average: Band) -> None:
    store(average.real, 0)
    store(average.imag, 0)
    average.weight = average.score = 0


@kernel
def take_in(search: Search, recent: Recent, hop: int, heard: Spectrum, played: Spectrum) -> None:
    """Whiten the spectra of hop number `hop`."""
    level = 0.0
    for at in range(0, BINS, TILE):
        level += total(power(tile_of(played, FIRST_BIN + at))) / BINS
    before, search.level = search.level, max(_LEVEL_KEPT * search.level, level, TINY)
    recent.played[hop % LATEST].kept = _KEPT * min(before / search.level, 1.0) ** _ONSET_EXPONENT
    _whiten(played, _FAINT * search.level, recent.played[hop % LATEST])
    _whiten(heard, TINY, recent.heard[hop % LATEST])


@kernel
def update_scores(search: Search, recent: Recent, hop: int) -> float:
    """Compare the newest frame of each signal with the other's earlier ones. Returns the mean score."""
    scores = 0.0
    for lag in range(-EARLIEST, LATEST):
        average = search.averages[EARLIEST + lag]
        _correlate(average, recent.heard[(hop + min(lag, 0)) % LATEST], recent.played[(hop - max(lag, 0)) % LATEST])
        scores += average.score
    return scores / (EARLIEST + LATEST)


@kernel
def score_at(search: Search, lag: int) -> float:
    return float(search.averages[EARLIEST + lag].score) if -EARLIEST <= lag < LATEST else 0.0


@kernel
def score_around(search: Search, lag: int) -> float:
    return max(score_at(search, lag - 1), score_at(search, lag), score_at(search, lag + 1))


@kernel
def best_lag(search: Search, least: int) -> int:
    best = least
    for lag in range(least, LATEST):
        if score_at(search, lag) > score_at(search, best):
            best = lag
    return best


@kernel
def peak_near(tables: Transformer, search: Search, lag: int) -> tuple[int, float]:
    """The delay at which the cross-correlation peaks within a hop of `lag`, and that peak's power over chance."""
    t = scratch(fft.Transform)
    store(t.real, 0)
    store(t.imag, 0)
    t.last_real = t.last_imag = 0
    for at in range(0, BINS, TILE):
        store_tile(t, FIRST_BIN + at, tile_of(search.averages[EARLIEST + lag], at))
    fft.inverse(tables.plan, t)
    peak, energy = 0, 1e-20
    for n in range(2 * HOP):
        energy += t.samples[n] ** 2
        if abs(t.samples[n]) > abs(t.samples[peak]):
            peak = n
    height = score_at(search, lag) * t.samples[peak] ** 2 * 2 * HOP / energy
    return lag * HOP + (peak + HOP) % (2 * HOP) - HOP, float(height)

"""Estimate the echo's delay: how much later than the reference it reaches the microphone. It may also be sooner.

This is GCC-PHAT in two steps. Both spectra are whitened, and at each lag, in hops, their cross-spectrum is averaged
over time. The lag's score is the power of that average over what chance would give. The average's inverse transform
then gives the delay to a sample.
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
EARLIEST = 64  # Hops by which the echo may come first: 1 s.
CLEAR_SCORE = 2.5  # Over this, two signals are surely related. Chance gives 1, and two unrelated voices up to 1.9.
CHANCE_SCORE = 1.8  # A score under this is no better than chance.
CLEAR_PEAK = 150.0  # A correlation's peak over this shows a direct sound, before the score does. Chance gives 15 to 50.
FIRST_BIN = 8  # Of the band that is compared: 250 Hz, under which a small loudspeaker plays little.
BAND_BINS = 176  # The band ends at 5750 Hz. A device's own processing spares its upper bins most.
_FORGETTING_FACTOR = 0.96  # Of the averages, for each hop: a memory of 0.4 s.
_LEVEL_DECAY = 0.98  # Of the reference's peak level, in a hop: it falls by 5 dB a second.
_ONSET_EXPONENT = 0.25  # When that level rises, the averages shrink by this power of the rise: they held only hiss.
_FAINT = 1e-4  # A bin 40 dB under that level counts for half, so that a pause in the reference says nothing.
_LEAST_ENERGY = 1e-20  # Of a cross-correlation, so that an empty one has a peak of height 0.


@record
class _Whitened:
    real: Floats = floats(BAND_BINS)
    imag: Floats = floats(BAND_BINS)
    energy: float  # Up to 1 for each bin.
    forgetting: float  # In a frame of the reference: the forgetting factor of an average that takes this frame in.


@record
class Average:
    """The running cross-spectrum at one lag."""

    real: Floats = floats(BAND_BINS)
    imag: Floats = floats(BAND_BINS)
    chance: float  # The energy that it would hold if the two signals were unrelated.
    score: float  # Its energy over that.


@record
class Search:
    averages: Sequence[Average] = field(Average, EARLIEST + LATEST)  # Lag 0 is number `EARLIEST`.
    level: float  # The decaying peak of the reference's mean power in a bin.


@record
class Recent:
    """Rings of the latest whitened spectra."""

    reference: Sequence[_Whitened] = field(_Whitened, LATEST)
    mic: Sequence[_Whitened] = field(_Whitened, LATEST)


@kernel
def _whiten(spectrum: Spectrum, floor: float, out: _Whitened) -> None:
    out.energy = 0
    for at in range(0, BAND_BINS, TILE):
        z = tile_of(spectrum, FIRST_BIN + at)
        z = scaled(z, 1 / sqrt(power(z) + floor))
        store_tile(out, at, z)
        out.energy += total(power(z))


@inline
def _correlate(average: Average, mic: _Whitened, reference: _Whitened) -> None:
    """Add the cross-spectrum of two frames to `average`. While either is all but silent, the score holds."""
    if reference.energy * mic.energy > BAND_BINS:
        energy = chance = 0 * segment(average.real, 0, TILE)
        for at in range(0, BAND_BINS, TILE):
            cross = times_conjugate(tile_of(mic, at), tile_of(reference, at))
            z = plus(scaled(tile_of(average, at), reference.forgetting), cross)
            store_tile(average, at, z)
            energy += power(z)
            chance += power(cross)
        average.chance = reference.forgetting**2 * average.chance + total(chance) + TINY
        average.score = total(energy) / average.chance


@kernel
def clear(average: Average) -> None:
    store(average.real, 0)
    store(average.imag, 0)
    average.chance = average.score = 0


@kernel
def take_in(search: Search, recent: Recent, hop: int, mic: Spectrum, reference: Spectrum) -> None:
    """Whiten and keep the spectra of hop number `hop`."""
    level = 0.0
    for at in range(0, BAND_BINS, TILE):
        level += total(power(tile_of(reference, FIRST_BIN + at))) / BAND_BINS
    before = search.level
    search.level = max(_LEVEL_DECAY * search.level, level, TINY)
    whitened = recent.reference[hop % LATEST]
    whitened.forgetting = _FORGETTING_FACTOR * min(before / search.level, 1.0) ** _ONSET_EXPONENT
    _whiten(reference, _FAINT * search.level, whitened)
    _whiten(mic, TINY, recent.mic[hop % LATEST])


@kernel
def update_scores(search: Search, recent: Recent, hop: int) -> float:
    """Compare the newest frame of each signal with the other's earlier ones. Returns the mean score."""
    scores = 0.0
    for lag in range(-EARLIEST, LATEST):
        average = search.averages[EARLIEST + lag]
        _correlate(average, recent.mic[(hop + min(lag, 0)) % LATEST], recent.reference[(hop - max(lag, 0)) % LATEST])
        scores += average.score
    return scores / (EARLIEST + LATEST)


@kernel
def score_at(search: Search, lag: int) -> float:
    return float(search.averages[EARLIEST + lag].score) if -EARLIEST <= lag < LATEST else 0.0


@kernel
def score_around(search: Search, lag: int) -> float:
    return max(score_at(search, lag - 1), score_at(search, lag), score_at(search, lag + 1))


@kernel
def best_lag(search: Search, earliest: int) -> int:
    best = earliest
    for lag in range(earliest, LATEST):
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
    for at in range(0, BAND_BINS, TILE):
        store_tile(t, FIRST_BIN + at, tile_of(search.averages[EARLIEST + lag], at))
    fft.inverse(tables.plan, t)
    peak = 0
    energy = _LEAST_ENERGY
    for n in range(2 * HOP):
        energy += t.samples[n] ** 2
        if abs(t.samples[n]) > abs(t.samples[peak]):
            peak = n
    height = score_at(search, lag) * t.samples[peak] ** 2 * 2 * HOP / energy
    offset = (peak + HOP) % (2 * HOP) - HOP  # The correlation is circular, and its second half holds negative offsets.
    return lag * HOP + offset, float(height)

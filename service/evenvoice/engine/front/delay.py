"""Find how many hops late the reference reaches the microphone.

Both spectra are whitened, as in GCC-PHAT. At each lag their product is averaged over time, and the lag's score is the
power of that average over what chance would give. A hop is fine enough, since the canceller's filter spans many.
"""

from collections.abc import Sequence

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, field, floats, record
from evenvoice.engine.compiled.simd import segment, sqrt, total
from evenvoice.engine.front.spectra import RUN, TINY, Spectrum, plus, power, run_of, scaled, store_run, times_conjugate

LAGS = 72  # Hops: 1 s, and room for a filter's own delay.
_CLEAR = 2.8  # The score at which there is surely an echo. Chance gives 1, and two unrelated voices up to 2.1.
LOST = 1.8  # A score under this is no better than chance.
_FIRST_BIN = 8  # 250 Hz, under which a small loudspeaker plays little.
_BINS = 112  # Up to 3750 Hz, which a telephone's band still holds.
_KEPT = 0.96  # Of the averages, in a hop: a memory of 0.4 s.
_OVER_OTHERS = 1.5  # How much a lag's score must exceed the mean of all, and those around the present lag.
_LEVEL_KEPT = 0.995  # Of the reference's peak level, in a hop.
_FAINT = 1e-4  # A bin with this share of that level counts for half, so that a pause in the reference says nothing.


@record
class _Band:
    real: Floats = floats(_BINS)
    imag: Floats = floats(_BINS)
    weight: float  # The power that it holds, or for an average, would hold by chance.


@record
class Search:
    averages: Sequence[_Band] = field(_Band, LAGS)
    scores: Floats = floats(LAGS)
    level: float
    found: bool
    lag: int


@record
class Recent:
    """The whitened reference of each lag, in a ring."""

    played: Sequence[_Band] = field(_Band, LAGS)
    heard: _Band


@inline
def _whiten(spectrum: Spectrum, floor: float, out: _Band) -> None:
    out.weight = 0
    for at in range(0, _BINS, RUN):
        z = run_of(spectrum, _FIRST_BIN + at)
        z = scaled(z, 1 / sqrt(power(z) + floor))
        store_run(out, at, z)
        out.weight += total(power(z))


@kernel
def score_of(search: Search) -> float:
    """The best around the lag that was found, or 0 if none was."""
    return float(search.scores[max(search.lag - 1, 0) : search.lag + 2].max() * search.found)


@kernel
def observe(search: Search, recent: Recent, hop: int, heard: Spectrum, played: Spectrum) -> bool:
    """Take in the spectra of hop number `hop`. Returns True if the lag has been found, or has moved."""
    level = 0.0
    for at in range(0, _BINS, RUN):
        level += total(power(run_of(played, _FIRST_BIN + at))) / _BINS
    search.level = max(_LEVEL_KEPT * search.level, level, TINY)
    _whiten(played, _FAINT * search.level, recent.played[hop % LAGS])
    _whiten(heard, TINY, recent.heard)
    for lag in range(LAGS):
        average, reference = search.averages[lag], recent.played[(hop - lag) % LAGS]
        chance = reference.weight * recent.heard.weight / _BINS
        if chance > 1:  # A lag keeps its score while it hears nothing.
            strength = 0 * segment(average.real, 0, RUN)
            for at in range(0, _BINS, RUN):
                product = times_conjugate(run_of(recent.heard, at), run_of(reference, at))
                z = plus(scaled(run_of(average, at), _KEPT), product)
                store_run(average, at, z)
                strength += power(z)
            average.weight = _KEPT**2 * average.weight + chance
            search.scores[lag] = total(strength) / average.weight
    best = search.scores.argmax()
    rival = max(search.scores.mean(), score_of(search))
    if search.scores[best] < max(_CLEAR, _OVER_OTHERS * rival):
        return False
    search.found, search.lag = True, int(best)
    return True

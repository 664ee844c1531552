"""Multichannel weighted prediction error (WPE; Nakatani et al., 2010, and Yoshioka and Nakatani, 2012).

The late reverberation in each microphone is predicted from `taps` earlier frames of them all, and subtracted. The
filter is solved from running correlations, in which a frame is weighted by its `inverse_power`. In each hop one run of
bins takes in the frames since its last turn, and is solved, so every hop costs the same.
"""

import numpy as np

from evenvoice.engine.compiled.jit import direct, inline, kernel
from evenvoice.engine.compiled.maths import clip
from evenvoice.engine.compiled.records import Floats, allocate_array, floats, record
from evenvoice.engine.compiled.simd import Vector, load, segment, sqrt, store, store_segment
from evenvoice.engine.front import hermitian
from evenvoice.engine.front.hermitian import DITHER, RUNS, Entry, get, place, put
from evenvoice.engine.front.spectra import (
    RUN,
    TINY,
    Spectrum,
    minus,
    plus,
    power,
    run_of,
    scaled,
    store_run,
    times,
    times_conjugate,
)
from evenvoice.engine.spectrum.fft import BINS

DELAY = 1  # Frames. The usual 2 spares the early reflections, and leaves a recognizer a fifth more errors.
_MOST_TAPS = 12
_MOST_WEIGHTS = 32  # Taps times microphones. The work grows with the cube of this.
_KEPT = 0.98  # Of the correlations, in a turn: a memory of 13 s.
_PRIOR_FRAMES = 3.0  # The diagonal is loaded by this over the frames that were heard, so a young filter stays small.
_LEAST_LOADING = 1e-4
_POWER_FLOOR = 0.1  # Share of the power that was heard, which is added to what is left. It keeps the weights bounded.
_AGREEMENT_KEPT = 0.8  # In a hop.
_RING = 32  # Frames, for a turn's and the taps before them.


@record
class _Weights:
    inverse_power: Floats = floats(BINS)


@record
class _Agreement:
    along: Floats = floats(RUN)  # Running sums: of the prediction times what was heard, and of its own power.
    strength: Floats = floats(RUN)


def taps_for(microphones: int) -> int:
    return min(_MOST_WEIGHTS // microphones, _MOST_TAPS)


class Dereverberator:
    """`learned` may be shared with another. `memory` holds the recent signal."""

    def __init__(self, microphones: int) -> None:
        size = taps_for(microphones) * microphones
        entries = hermitian.entries(size + microphones)
        correlations, filters = allocate_array(Entry, RUNS, entries), allocate_array(Entry, RUNS, microphones, size)
        self.learned = [correlations, filters, np.zeros(RUNS, np.float32)]
        self.memory = [
            allocate_array(Spectrum, _RING, microphones),
            allocate_array(_Weights, _RING),
            allocate_array(_Agreement, RUNS),
            np.zeros(1, np.int64),
            allocate_array(Entry, max(entries, 2 * RUNS * (size + microphones))),  # Room to work in.
        ]

    def process(self, heard: Floats) -> Floats:
        direct[_dereverberate](*self.learned, *self.memory, heard, out := np.empty_like(heard))
        return out


@inline
def _inverse_power(power: Vector) -> Vector:
    """To the power of 3/4, as for a super-Gaussian source (Jukić et al., 2015). In noise that does better than 1."""
    root = sqrt(power)
    return 1 / (root * sqrt(root))


@kernel
def _dereverberate(
    correlations: Floats,
    filters: Floats,
    counts: Floats,
    past: Floats,
    weights: Floats,
    agreement: Floats,
    hops: Floats,
    work: Floats,
    heard: Floats,
    out: Floats,
) -> None:
    microphones, size = filters.shape[1:]
    for frame in range(len(heard)):
        hop = hops[0]
        for at in range(0, BINS, RUN):
            _predict(filters[at // RUN], past, hop, at, work)
            share, left = _safe_share(heard[frame], work, at, agreement[at // RUN])
            for m in range(microphones):
                z = run_of(heard[frame, m], at)
                store_run(past[hop % _RING, m], at, z)
                z = minus(z, scaled(get(work[m]), share))
                store_run(out[frame, m], at, z)
                left += power(z)
            store_segment(weights[hop % _RING].inverse_power, at, _inverse_power(left))
        run = hop % RUNS
        _correlate(correlations[run], past, weights, hop, run * RUN, size, work)
        counts[run] = _KEPT * counts[run] + min(hop + 1, RUNS)
        _solve(correlations[run], _LEAST_LOADING + _PRIOR_FRAMES / counts[run], work, filters[run])
        hops[0] += 1


@inline
def _predict(filters: Floats, past: Floats, hop: int, at: int, out: Floats) -> None:
    microphones, size = filters.shape
    for m in range(microphones):
        z = scaled(get(filters[m, 0]), 0)
        for tap in range(size // microphones):
            earlier = past[(hop - DELAY - tap) % _RING]
            for other in range(microphones):
                z = plus(z, times(get(filters[m, tap * microphones + other]), run_of(earlier[other], at)))
        put(out[m], z)


@inline
def _safe_share(heard: Floats, predicted: Floats, at: int, agreement: _Agreement) -> tuple[Vector, Vector]:
    """The share of the prediction that the last few frames bear out, and the floor on the power that is left.

    A filter that has not yet heard this talker's place would add more reverberation than it takes away.
    """
    along = strength = whole = TINY + 0 * load(agreement.along)
    for m in range(len(heard)):
        z, prediction = run_of(heard[m], at), get(predicted[m])
        along, strength, whole = (
            along + times_conjugate(z, prediction)[0],
            strength + power(prediction),
            whole + power(z),
        )
    store(agreement.along, _AGREEMENT_KEPT * load(agreement.along) + along)
    store(agreement.strength, _AGREEMENT_KEPT * load(agreement.strength) + strength)
    return clip(load(agreement.along) / load(agreement.strength), 0, 1), _POWER_FLOOR * whole


@kernel
def _correlate(sums: Floats, past: Floats, weights: Floats, hop: int, at: int, size: int, work: Floats) -> None:
    """Add the latest frames to the correlations of the stacked taps, which the microphones' own frames follow."""
    microphones = past.shape[1]
    rows = size + microphones
    plain, weighted = work[: rows * RUNS].reshape(rows, RUNS), work[rows * RUNS : 2 * rows * RUNS].reshape(rows, RUNS)
    for row in range(rows):
        age = DELAY + row // microphones if row < size else 0
        for n in range(RUNS):
            z = run_of(past[(hop - n - age) % _RING, row % microphones], at)
            put(plain[row, n], z)
            put(weighted[row, n], scaled(z, segment(weights[(hop - n) % _RING].inverse_power, at, RUN)))
    for row in range(rows):
        for column in range(min(row + 1, size)):
            z = scaled(get(sums[place(row, column)]), _KEPT)
            for n in range(RUNS):
                z = plus(z, times_conjugate(get(weighted[row, n]), get(plain[column, n])))
            put(sums[place(row, column)], (z[0] + DITHER, z[1] + DITHER))


@kernel
def _solve(sums: Floats, loading: float, work: Floats, filters: Floats) -> None:
    microphones, size = filters.shape
    for n in range(len(sums)):
        put(work[n], get(sums[n]))
    for n in range(size):
        store(work[place(n, n)].real, (1 + loading) * load(work[place(n, n)].real) + TINY)
    hermitian.solve(work, size, size + microphones)
    for m in range(microphones):
        for n in range(size):
            put(filters[m, n], get(work[place(size + m, n)]))

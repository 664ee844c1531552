"""The linear echo canceller: a partitioned frequency-domain Kalman filter, by overlap-save.

It follows Enzner and Vary (2006), as partitioned by Kuech, Mabande and Enzner (2014). Two things are added. The
process noise rises while the error resembles the echo's estimate, which it does after the path or the volume has
changed. And the filter is turned at the rate by which the loudspeaker's clock drifts from the microphone's.
"""

from collections.abc import Sequence

from evenvoice.config import MOST_REFERENCES
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Record, field, floats, record, scratch
from evenvoice.engine.compiled.simd import load, segment, store, store_segment, total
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
    times,
    times_conjugate,
)
from evenvoice.engine.spectrum import fft
from evenvoice.engine.spectrum.fft import BINS

PARTITIONS = 16  # Of a hop each: 256 ms of the echo path.
EARLY = 2  # Partitions that lie before the lag that was found.
_CONSTRAINED = 4  # Partitions in each hop, by turns, from which the circular convolution's excess is cut.
_PRIOR = 0.125  # Share of the coupling that the partition at the lag is expected to hold.
_PRIOR_DECAY = 0.5  # Of the path's expected power, from one partition to the next.
_PROCESS_NOISE = 3e-3  # Share of the path's power by which it is expected to change in a hop.
_CHANGE_NOISE = 0.2  # The same, for each unit of `mismatch`.
_SPREAD = 0.25  # Share of that change which may come in any partition.
_ERROR_KEPT = 0.7  # Of the error's power, in a hop.
_MISMATCH_KEPT = 0.95  # Of the sums from which the mismatch and the drift follow.
_DRIFT_GAIN = 0.003  # Of the drift in a hop, for each sample by which the estimate is late.
_MOST_DRIFT = 500e-6 * HOP  # Samples in a hop.


@record
class _Partition:
    real: Floats = floats(BINS)
    imag: Floats = floats(BINS)
    variance: Floats = floats(BINS)  # Of the error in each weight.


@record
class Path:
    """From each reference to one microphone."""

    partitions: Sequence[_Partition] = field(_Partition, MOST_REFERENCES * PARTITIONS)
    error_power: Floats = floats(BINS)
    misadjustment: Floats = floats(BINS)  # The power of the echo that the weights' errors are expected to leave.
    echo_power: float  # These three are running sums over the bins, weighted by the precision of each.
    error_with_echo: float
    mismatch: float  # The share of the echo's estimate that is found again in the error.
    drift: float  # Samples by which the echo comes later in each hop.


@kernel
def restart(path: Path, references: int, coupling: float, drift: float) -> None:
    """Forget the path. `coupling` is a guess at the echo's power over the reference's."""
    for n in range(references * PARTITIONS):
        part = path.partitions[n]
        store(part.real, 0)
        store(part.imag, 0)
        store(part.variance, _PRIOR * coupling * _PRIOR_DECAY ** abs(n % PARTITIONS - EARLY))
    store(path.error_power, 0)
    path.echo_power = path.error_with_echo = path.mismatch = 0
    path.drift = drift


@kernel
def transform(plan: Record, samples: Floats, out: Spectrum) -> None:
    """The spectrum of two hops of a reference, with no window."""
    t = scratch(fft.Transform)
    for at in range(0, 2 * HOP, TILE):
        store_segment(t.samples, at, segment(samples, at, TILE))
    fft.forward(plan, t)
    store(out.real, load(t.real))
    store(out.imag, load(t.imag))


@inline
def _played(ring: Floats, newest: int, n: int) -> Spectrum:
    """The spectrum that partition number `n` filters."""
    return ring[(newest - n % PARTITIONS) % len(ring), n // PARTITIONS]


@kernel
def cancel(tables: Transformer, path: Path, ring: Floats, newest: int, heard: Floats, echo: Floats) -> None:
    """Write a hop of the `echo` that is in `heard`, and learn from the error.

    `ring` is (hops, references), and its row number `newest` is what the first partition filters.
    """
    plan, t, estimate, count = tables.plan, scratch(fft.Transform), scratch(Spectrum), ring.shape[1] * PARTITIONS
    for at in range(0, BINS, TILE):
        uncertain = 0 * segment(path.error_power, at, TILE)
        z = uncertain, uncertain
        for n in range(count):
            part, x = path.partitions[n], tile_of(_played(ring, newest, n), at)
            z, uncertain = plus(z, times(tile_of(part, at), x)), uncertain + segment(part.variance, at, TILE) * power(x)
        store_tile(t, at, z)
        store_segment(path.misadjustment, at, uncertain)
    t.last_real = t.last_imag = 0
    fft.inverse(plan, t)
    store_segment(t.samples, 0, 0 * load(t.real))
    store_segment(echo, 0, segment(t.samples, HOP, HOP))
    fft.forward(plan, t)
    store(estimate.real, load(t.real))
    store(estimate.imag, load(t.imag))
    store_segment(t.samples, HOP, segment(heard, 0, HOP) - segment(echo, 0, HOP))
    fft.forward(plan, t)
    _follow_changes(tables, path, t, estimate)
    _update(tables, path, ring, newest, t)
    for turn in range(0, count, PARTITIONS // _CONSTRAINED):
        _constrain(plan, path.partitions[turn + newest % (PARTITIONS // _CONSTRAINED)], t)


@kernel
def _follow_changes(tables: Transformer, path: Path, error: fft.Transform, echo: Spectrum) -> None:
    """The error's part that is in phase with the echo's estimate gives the mismatch, and the rest gives the drift."""
    strength = in_phase = lateness = steepness = 0 * segment(path.error_power, 0, TILE)
    for at in range(0, BINS, TILE):
        e, y, radians = tile_of(error, at), tile_of(echo, at), segment(tables.radians, at, TILE)
        noise = _ERROR_KEPT * segment(path.error_power, at, TILE) + (1 - _ERROR_KEPT) * (power(e) + TINY)
        store_segment(path.error_power, at, noise)
        precision = 1 / (noise + power(y))
        along, across = scaled(times_conjugate(e, y), precision)
        strength, in_phase = strength + power(y) * precision, in_phase + along
        lateness, steepness = lateness - radians * across, steepness + radians * radians * power(y) * precision
    path.echo_power = _MISMATCH_KEPT * path.echo_power + total(strength) + 1
    path.error_with_echo = _MISMATCH_KEPT * path.error_with_echo + total(in_phase) + 1e-9
    path.mismatch = (path.error_with_echo / path.echo_power) ** 2
    drift = path.drift + _DRIFT_GAIN * total(lateness) / (total(steepness) + 1)
    path.drift = min(max(drift, -_MOST_DRIFT), _MOST_DRIFT)


@kernel
def _update(tables: Transformer, path: Path, ring: Floats, newest: int, error: fft.Transform) -> None:
    """Half of each transform is kept, hence the factors of 2."""
    count, change = ring.shape[1] * PARTITIONS, _PROCESS_NOISE + _CHANGE_NOISE * path.mismatch
    for at in range(0, BINS, TILE):
        precision = 1 / (segment(path.misadjustment, at, TILE) + 2 * segment(path.error_power, at, TILE))
        angle = path.drift * segment(tables.radians, at, TILE)
        turn = scaled((1 - 0.25 * angle * angle, 0 - angle), 1 / (1 + 0.25 * angle * angle))
        spread = 0 * angle
        for n in range(count):
            spread += power(tile_of(path.partitions[n], at)) * (_SPREAD / count)
        for n in range(count):
            part, x = path.partitions[n], tile_of(_played(ring, newest, n), at)
            variance = segment(part.variance, at, TILE)
            step = variance * precision
            weights = times(plus(tile_of(part, at), scaled(times_conjugate(tile_of(error, at), x), step)), turn)
            store_tile(part, at, weights)
            variance = variance * (1 - 0.5 * step * power(x)) + change * (power(weights) + spread) + 1e-12
            store_segment(part.variance, at, variance)


@inline
def _constrain(plan: Record, part: _Partition, t: fft.Transform) -> None:
    store(t.real, load(part.real))
    store(t.imag, load(part.imag))
    t.last_real = t.last_imag = 0
    fft.inverse(plan, t)
    store_segment(t.samples, HOP, 0 * load(part.real))
    fft.forward(plan, t)
    store(part.real, load(t.real))
    store(part.imag, load(t.imag))

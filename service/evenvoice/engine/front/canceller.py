"""The linear stage of acoustic echo cancellation (AEC): a partitioned frequency-domain Kalman filter, by overlap-save.

It follows Enzner and Vary (2006), as partitioned by Kuech, Mabande and Enzner (2014). The error's power stands for the
near end's, so the step size falls in double-talk, and no detector is needed. Two things are added. The process noise
rises while the error resembles the echo's estimate, which it does after the path or the volume has changed. And the
filter's phase turns at the rate by which the loudspeaker's clock drifts from the microphone's.
"""

from collections.abc import Sequence

from evenvoice.config import MOST_REFERENCES
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Record, Records, field, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, load, segment, store, store_segment, total
from evenvoice.engine.front.hermitian import DITHER
from evenvoice.engine.front.spectra import (
    HOP,
    TILE,
    TINY,
    Bins,
    Complex,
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
EARLY_PARTITIONS = 2  # Those that lie before the lag that was found.
_CONSTRAINED_EVERY = 4  # Hops between two gradient constraints of a partition, since each costs two FFTs.
_PRIOR_SHARE = 0.125  # Of the coupling, which the partition at the lag is expected to hold.
_PRIOR_DECAY = 0.5  # Of the path's expected power, for each partition's distance from that one.
_PROCESS_NOISE = 3e-3  # The share of the path's power by which it is expected to change in a hop.
_MISMATCH_NOISE = 0.2  # What each unit of `Path.mismatch` adds to that share.
_SPREAD = 0.25  # A partition also expects this share of the mean partition's change, so that an empty one can learn.
_ERROR_FORGETTING = 0.7  # The forgetting factor of the error's power, for each hop.
_MISMATCH_FORGETTING = 0.95  # The same for the sums that give the mismatch.
_MISMATCH_DITHER = 1e-9  # Keeps the mismatch's numerator from decaying to a subnormal number, as `DITHER` does.
_DRIFT_STEP_SIZE = 0.003  # The drift's change, for each sample by which the echo is later than its estimate.
_MOST_DRIFT = 500e-6 * HOP  # Samples in a hop: 500 ppm.


@record
class _Partition:
    real: Floats = floats(BINS)
    imag: Floats = floats(BINS)
    variance: Floats = floats(BINS)  # Of the error in each weight.


@record
class Path:
    """The echo path from each reference to one microphone."""

    partitions: Sequence[_Partition] = field(_Partition, MOST_REFERENCES * PARTITIONS)
    error_power: Floats = floats(BINS)
    misadjustment: Floats = floats(BINS)  # The power of the residual echo that the weights' errors should leave.
    echo_power: float  # A running sum over the bins, each by its precision, of the power of the echo's estimate.
    error_with_echo: float  # The same sum of the error times that estimate.
    mismatch: float  # The square of their ratio: the share of the estimate's power that is found again in the error.
    drift: float  # Samples by which the echo comes later in each hop.


@kernel
def restart(path: Path, references: int, coupling: float, drift: float) -> None:
    """Forget the path. `coupling` is a guess at the echo's power over the reference's: the inverse of the ERL."""
    decay = _PRIOR_DECAY if references == 1 else 1.0  # Either of two may have its echo later than the lag.
    for n in range(references * PARTITIONS):
        part = path.partitions[n]
        store(part.real, 0)
        store(part.imag, 0)
        store(part.variance, _PRIOR_SHARE * coupling * decay ** abs(n % PARTITIONS - EARLY_PARTITIONS))
    store(path.error_power, 0)
    path.echo_power = path.error_with_echo = path.mismatch = 0
    path.drift = drift


@inline
def _copy(spectrum: Bins, out: Bins) -> None:
    store(out.real, load(spectrum.real))
    store(out.imag, load(spectrum.imag))


@kernel
def transform(plan: Record, samples: Floats, out: Spectrum) -> None:
    """The spectrum of two hops of a reference, with no window. The canceller leaves the Nyquist bin out."""
    t = scratch(fft.Transform)
    for at in range(0, 2 * HOP, TILE):
        store_segment(t.samples, at, segment(samples, at, TILE))
    fft.forward(plan, t)
    _copy(t, out)


@inline
def _input_of(ring: Records, newest: int, n: int) -> Spectrum:
    """The reference's spectrum that partition number `n` filters."""
    return ring[(newest - n % PARTITIONS) % len(ring), n // PARTITIONS]


@kernel
def cancel(tables: Transformer, path: Path, ring: Records, newest: int, mic: Floats, echo: Floats) -> None:
    """Write to `echo` the estimate of the echo in a hop of `mic`, and adapt the path to the error.

    `ring` holds the references' spectra as (hops, references). The first partition filters its row number `newest`.
    """
    plan = tables.plan
    t = scratch(fft.Transform)
    estimate = scratch(Spectrum)
    _filter(path, ring, newest, t)
    fft.inverse(plan, t)
    store_segment(t.samples, 0, 0 * load(t.real))  # Overlap-save: the first hop has wrapped around.
    store_segment(echo, 0, segment(t.samples, HOP, HOP))
    fft.forward(plan, t)
    _copy(t, estimate)
    store_segment(t.samples, HOP, segment(mic, 0, HOP) - segment(echo, 0, HOP))
    fft.forward(plan, t)  # `t` now holds the error's spectrum.
    _follow_changes(tables, path, t, estimate)
    _update(tables, path, ring, newest, t)
    for first in range(0, ring.shape[1] * PARTITIONS, _CONSTRAINED_EVERY):
        _constrain(plan, path.partitions[first + newest % _CONSTRAINED_EVERY], t)


@inline
def _filter(path: Path, ring: Records, newest: int, out: fft.Transform) -> None:
    """Set `out`'s spectrum to the filtered references, and the path's misadjustment to that spectrum's variance."""
    count = ring.shape[1] * PARTITIONS
    for at in range(0, BINS, TILE):
        misadjustment = 0 * segment(path.error_power, at, TILE)
        z = misadjustment, misadjustment
        for n in range(count):
            part = path.partitions[n]
            x = tile_of(_input_of(ring, newest, n), at)
            z = plus(z, times(tile_of(part, at), x))
            misadjustment += segment(part.variance, at, TILE) * power(x)
        store_tile(out, at, z)
        store_segment(path.misadjustment, at, misadjustment)
    out.last_real = out.last_imag = 0


@kernel
def _follow_changes(tables: Transformer, path: Path, error: fft.Transform, echo: Spectrum) -> None:
    """Track the error's power, the mismatch and the drift.

    The error's part in phase with the echo's estimate shows a wrong gain, which is the mismatch. Its part in quadrature
    shows a wrong delay, which is found by least squares. The 1 in each denominator damps what a faint echo says.
    """
    echo_power = error_with_echo = lateness = curvature = 0 * segment(path.error_power, 0, TILE)
    for at in range(0, BINS, TILE):
        e = tile_of(error, at)
        y = tile_of(echo, at)
        radians = segment(tables.radians, at, TILE)
        remembered = _ERROR_FORGETTING * segment(path.error_power, at, TILE)
        error_power = remembered + (1 - _ERROR_FORGETTING) * (power(e) + TINY)
        store_segment(path.error_power, at, error_power)
        precision = 1 / (error_power + power(y))
        in_phase, quadrature = scaled(times_conjugate(e, y), precision)
        echo_power += power(y) * precision
        error_with_echo += in_phase
        lateness -= radians * quadrature
        curvature += radians * radians * power(y) * precision
    path.echo_power = _MISMATCH_FORGETTING * path.echo_power + total(echo_power) + 1
    path.error_with_echo = _MISMATCH_FORGETTING * path.error_with_echo + total(error_with_echo) + _MISMATCH_DITHER
    path.mismatch = (path.error_with_echo / path.echo_power) ** 2
    drift = path.drift + _DRIFT_STEP_SIZE * total(lateness) / (total(curvature) + 1)
    path.drift = min(max(drift, -_MOST_DRIFT), _MOST_DRIFT)


@inline
def _rotation(angle: Vector) -> Complex:
    """exp(-i `angle`) for a small angle, by the bilinear approximation, whose magnitude is exactly 1."""
    return scaled((1 - 0.25 * angle * angle, 0 - angle), 1 / (1 + 0.25 * angle * angle))


@kernel
def _update(tables: Transformer, path: Path, ring: Records, newest: int, error: fft.Transform) -> None:
    """The Kalman filter's correction and prediction. The error fills half of its transform, hence the 2 and the 0.5."""
    count = ring.shape[1] * PARTITIONS
    process_noise = _PROCESS_NOISE + _MISMATCH_NOISE * path.mismatch
    for at in range(0, BINS, TILE):
        precision = 1 / (segment(path.misadjustment, at, TILE) + 2 * segment(path.error_power, at, TILE))
        angle = path.drift * segment(tables.radians, at, TILE)
        rotation = _rotation(angle)
        spread = 0 * angle
        for n in range(count):
            spread += power(tile_of(path.partitions[n], at)) * (_SPREAD / count)
        for n in range(count):
            part = path.partitions[n]
            x = tile_of(_input_of(ring, newest, n), at)
            variance = segment(part.variance, at, TILE)
            step_size = variance * precision
            weights = plus(tile_of(part, at), scaled(times_conjugate(tile_of(error, at), x), step_size))
            weights = times(weights, rotation)
            store_tile(part, at, weights)
            corrected = variance * (1 - 0.5 * step_size * power(x))
            store_segment(part.variance, at, corrected + process_noise * (power(weights) + spread) + DITHER)


@inline
def _constrain(plan: Record, part: _Partition, t: fft.Transform) -> None:
    """The gradient constraint: cut the partition's response to one hop, so that its convolution is not circular."""
    _copy(part, t)
    t.last_real = t.last_imag = 0
    fft.inverse(plan, t)
    store_segment(t.samples, HOP, 0 * load(part.real))
    fft.forward(plan, t)
    _copy(t, part)

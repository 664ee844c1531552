"""Change a stream's sample rate, with a short and steady delay.

A Kaiser-windowed sinc is read at each output's own place between the inputs. Libraries that filter
by FFT, such as soxr, are as clean but answer in bursts, up to 0.1 s late.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from evenvoice.config import MOST_CHANNELS
from evenvoice.engine.compiled.jit import direct, inline, kernel
from evenvoice.engine.compiled.records import (
    Box,
    Floats,
    Integers,
    Matrix,
    allocate,
    allocate_array,
    boxed,
    field,
    integers,
    point,
    pointed_to,
    record,
)
from evenvoice.engine.compiled.simd import segment, total
from evenvoice.presets import Seconds

# With this many zeros a side, the sinc is flat to 96% of the lower Nyquist frequency, and 80 dB down from 104%.
_ZEROS = 64
_MAX_LOOK_AHEAD: Seconds = 0.006  # Below 10.7 kHz this makes the filter shorter, and less steep.
_KAISER_BETA = 8.0
# The most phases that are tabulated between two samples at the lower rate. A line between two is exact to 5e-6.
_PHASES = 512
_TILE = 32  # Taps that a SIMD loop takes at once.
_PIECE = 1024  # Samples that are taken in at once.


@record
class Polyphase:
    filters: Matrix
    held: Matrix  # A row of recent input for each channel.
    columns: Integers = integers(MOST_CHANNELS)  # The input's column that each row of `held` takes.
    width: int  # Columns in the input.
    filled: int  # Samples in each row of `held`.
    reach: int  # The filter's look-ahead, in input samples.
    rate_in: int
    rate_out: int
    # The next output's place in `held`. An input sample is `rate_out` of these whole units, so the time never drifts.
    time: int = field(np.int64)


def look_ahead(rate_in: int, rate_out: int) -> int:
    """The input samples that must follow an output's own time before it can be given."""
    return math.ceil(rate_in * min(_ZEROS / min(rate_in, rate_out), _MAX_LOOK_AHEAD))


@lru_cache(maxsize=16)
def _filters(rate_in: int, rate_out: int) -> Floats:
    """(phases + 1, taps). The last tap is the newest input, and the first few are padding."""
    reach = look_ahead(rate_in, rate_out)
    cutoff = min(rate_out / rate_in, 1)
    phases = min(rate_out // math.gcd(rate_in, rate_out), math.ceil(_PHASES * cutoff))
    distance = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, phases + 1)[:, None]
    filters = np.sinc(cutoff * distance) * np.i0(_KAISER_BETA * np.sqrt(1 - (distance / reach) ** 2))
    padding = -2 * reach % _TILE
    aligned = allocate_array(np.dtype(np.float32), phases + 1, 2 * reach + padding)
    aligned[:, -2 * reach :] = filters / filters.sum(axis=1, keepdims=True)
    return aligned


@inline
def _dot(taps: Floats, x: Floats, start: int) -> np.float32:
    sums = segment(taps, 0, _TILE) * segment(x, start, _TILE)
    for at in range(_TILE, len(taps), _TILE):
        sums += segment(taps, at, _TILE) * segment(x, start + at, _TILE)
    return np.float32(total(sums))


@kernel
def _interpolate(state: Polyphase, last: bool, out: Floats, at: int) -> int:
    """Give all that the held input allows, and drop the input that is no longer needed."""
    filters = pointed_to(state.filters)
    held = pointed_to(state.held)
    phases = len(filters) - 1
    rate_in = state.rate_in
    rate_out = state.rate_out
    available = (state.filled - filters.shape[1] + 1) * rate_out - state.time
    count = max((available + (rate_in // 2 if last else rate_in - 1)) // rate_in, 0)
    start, between = divmod(state.time, rate_out)
    step, part_step = divmod(rate_in, rate_out)
    place = at % max(out.shape[1], 1)
    for _ in range(count):
        phase = between * phases / rate_out
        below = int(phase)
        share = np.float32(phase - int(phase))
        for row in range(len(held)):
            value = _dot(filters[below], held[row], start)
            if share:
                value += share * (_dot(filters[below + 1], held[row], start) - value)
            out[row, place] = value
        place = place + 1 if place + 1 < out.shape[1] else 0
        start += step
        between += part_step
        if between >= rate_out:
            start += 1
            between -= rate_out
    used = min(start, state.filled)
    state.time = (start - used) * rate_out + between
    state.filled -= used
    for samples in held:
        kept = samples[used:]
        for n in range(state.filled):
            samples[n] = kept[n]
    return int(count)


@inline
def _copy(state: Polyphase, samples: Floats, out: Floats, at: int) -> None:
    """From the columns of `samples` to the rows of the ring `out`."""
    start = at % max(out.shape[1], 1)
    before_end = min(len(samples), out.shape[1] - start)
    for row in range(len(out)):
        column = samples[:, state.columns[row]]
        target = out[row, start:]
        for n in range(before_end):
            target[n] = column[n]
        for n in range(before_end, len(samples)):
            out[row, n - before_end] = column[n]


@kernel
def resample(state: Polyphase, interleaved: Floats, last: bool, out: Floats, at: int) -> int:
    """`out` is a ring with a row for each channel. Write to it from sample number `at` on, and return how many."""
    samples = interleaved.reshape(-1, state.width)
    held = pointed_to(state.held)
    count = 0
    if state.rate_in == state.rate_out:
        _copy(state, samples, out, at)
        return len(samples)
    for start in range(0, len(samples), _PIECE):
        piece = samples[start : start + _PIECE]
        _copy(state, piece, held, state.filled)
        state.filled += len(piece)
        count += _interpolate(state, False, out, at + count)
    if last:
        held[:, state.filled :] = 0
        state.filled += state.reach
        count += _interpolate(state, True, out, at + count)
        held[:] = 0
        state.filled = state.filters.columns - state.reach - 1
        state.time = 0
    return count


@kernel
def _resample(boxed_state: Box, interleaved: Floats, last: bool, out: Floats) -> int:
    return resample(boxed_state[0], interleaved, last, out.reshape(-1, boxed_state[0].held.rows).T, 0)


class Resampler:
    """The output is aligned with the input, and does not depend on how that is cut."""

    def __init__(self, rate_in: int, rate_out: int, width: int = 1, columns: Sequence[int] | None = None) -> None:
        """The input has `width` columns, of which those `columns` are wanted, or else all."""
        columns = range(width) if columns is None else columns
        self._ratio = rate_out / rate_in
        self._reach = look_ahead(rate_in, rate_out)
        self._filters = _filters(rate_in, rate_out)
        taps = self._filters.shape[1]
        self._held = np.zeros((len(columns), taps + max(_PIECE, self._reach)), np.float32)
        self.state = state = allocate(Polyphase)
        point(state.filters, self._filters)
        point(state.held, self._held)
        state.columns[: len(columns)] = columns
        state.width = width
        state.reach = self._reach
        state.filled = taps - self._reach - 1
        state.rate_in, state.rate_out = rate_in, rate_out
        self._boxed = boxed(state)

    def push(self, samples: Floats, last: bool = False) -> Floats:
        """Mono, or (samples, channels). After the `last` samples of an utterance, the stream starts afresh."""
        channels = len(self._held)
        capacity = int((len(samples) + (self._reach if last else 0)) * self._ratio) + 2
        out = np.empty(capacity * channels, np.float32)
        count = direct[_resample](self._boxed, np.ascontiguousarray(samples, np.float32).ravel(), last, out)
        return out[:count] if samples.ndim == 1 else out[: count * channels].reshape(count, channels)


def at_rate(samples: Floats, rate: int, wanted: int) -> Floats:
    """`samples` are mono, or (samples, channels)."""
    if rate == wanted:
        return samples
    return Resampler(rate, wanted, math.prod(samples.shape[1:])).push(samples, True)

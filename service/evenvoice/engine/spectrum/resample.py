"""Change a stream's sample rate, with a short and steady delay.

A Kaiser-windowed sinc is read at each output's own place between the inputs. Libraries that filter
by FFT, such as soxr, are as clean but answer in bursts, up to 0.1 s late.
"""

import math
from functools import lru_cache

import numpy as np

from evenvoice.engine.compiled.jit import direct, inline, kernel
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.compiled.simd import segment, total
from evenvoice.presets import Seconds

_ZEROS = 64  # Of the sinc, on each side. It is flat to 96% of the lower Nyquist frequency, and 80 dB down from 104%.
_MAX_LOOK_AHEAD: Seconds = 0.006  # Below 10.7 kHz this makes the filter shorter, and less steep.
_KAISER_BETA = 8.0
_PHASES = 512  # Tabulated between two samples at the lower rate, at most. A line between two is exact to 5e-6.
_LANES = 32


def look_ahead(rate_in: int, rate_out: int) -> int:
    """The input samples that must follow an output's own time before it can be given."""
    return math.ceil(rate_in * min(_ZEROS / min(rate_in, rate_out), _MAX_LOOK_AHEAD))


@lru_cache(maxsize=16)
def _filters(rate_in: int, rate_out: int) -> Floats:
    """(phases + 1, taps). The last tap is the newest input, and the first few are padding."""
    reach, cutoff = look_ahead(rate_in, rate_out), min(rate_out / rate_in, 1)
    phases = min(rate_out // math.gcd(rate_in, rate_out), math.ceil(_PHASES * cutoff))
    distance = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, phases + 1)[:, None]
    filters = np.sinc(cutoff * distance) * np.i0(_KAISER_BETA * np.sqrt(1 - (distance / reach) ** 2))
    return np.pad(filters / filters.sum(axis=1, keepdims=True), ((0, 0), (-2 * reach % _LANES, 0))).astype(np.float32)


@inline
def _dot(taps: Floats, x: Floats) -> float:
    sums = segment(taps, 0, _LANES) * segment(x, 0, _LANES)
    for at in range(_LANES, len(taps), _LANES):
        sums += segment(taps, at, _LANES) * segment(x, at, _LANES)
    return float(total(sums))


@kernel
def _resample(filters: Floats, x: Floats, time: int, rate_in: int, rate_out: int, out: Floats) -> None:
    """`time` is the first output's, in units of which an input sample has `rate_out`, so that it never drifts."""
    for n in range(len(out)):
        start, between = divmod(time + n * rate_in, rate_out)
        place, rest = divmod(between * (len(filters) - 1), rate_out)
        value = _dot(filters[place], x[start:])
        out[n] = value + rest / rate_out * (_dot(filters[place + 1], x[start:]) - value) if rest else value


class Resampler:
    """The output is aligned with the input, and does not depend on how that is cut."""

    def __init__(self, rate_in: int, rate_out: int) -> None:
        self._in, self._out, self._filters = rate_in, rate_out, _filters(rate_in, rate_out)
        self._reach, self._taps = look_ahead(rate_in, rate_out), self._filters.shape[1]
        self._begin()

    def _begin(self) -> None:
        self._held, self._time = np.zeros(self._taps - self._reach - 1, np.float32), 0

    def push(self, samples: Floats, last: bool = False) -> Floats:
        """After the `last` samples of an utterance, the stream starts afresh."""
        parts = (self._held, samples, np.zeros(self._reach)) if last else (self._held, samples)
        held = np.concatenate(parts, dtype=np.float32)
        span = (len(held) - self._taps + 1) * self._out - self._time
        out = np.empty(max((span + (self._in // 2 if last else self._in - 1)) // self._in, 0), np.float32)
        direct[_resample](self._filters, held, self._time, self._in, self._out, out)
        if last:
            self._begin()
        else:
            used, self._time = divmod(self._time + len(out) * self._in, self._out)
            self._held = held[used:].copy()
        return out


def at_rate(samples: Floats, rate: int, wanted: int) -> Floats:
    """`samples` are mono, or (samples, channels)."""
    if samples.ndim > 1:
        return np.column_stack([at_rate(channel, rate, wanted) for channel in samples.T])
    return samples if rate == wanted else Resampler(rate, wanted).push(samples, last=True)

"""First and second differences of a stream of features, as Kaldi and HTK compute them."""

import numpy as np

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats

REACH = 2  # Frames on each side of a difference. Each order delays the stream by this many.
_SLOPE = np.arange(-REACH, REACH + 1) / (2 * sum(n * n for n in range(REACH + 1)))


@kernel
def _filter(rows: Floats, taps: Floats, out: Floats) -> None:
    width = rows.shape[1]
    for t in range(len(out)):
        for order in range(len(taps)):
            for d in range(width):
                value = np.float32(0)
                for k in range(taps.shape[1]):
                    value += taps[order, k] * rows[t + k, d]
                out[t, order * width + d] = value


class Deltas:
    """Appends differences to rows as they come. An utterance's first and last rows are repeated outwards."""

    def __init__(self, orders: int, width: int) -> None:
        self._reach = orders * REACH
        filters = [np.ones(1), _SLOPE, np.convolve(_SLOPE, _SLOPE)][: orders + 1]
        self._taps = np.array([np.pad(taps, self._reach - len(taps) // 2) for taps in filters], np.float32)
        self._held = np.empty((0, width), np.float32)

    def push(self, rows: Floats, last: bool) -> Floats:
        """The rows that can now be completed: all that are left if these are the utterance's `last`."""
        before = self._held if len(self._held) else np.repeat(rows[:1], self._reach, axis=0)
        rows = np.concatenate([before, rows])
        if last:
            rows = np.concatenate([rows, np.repeat(rows[-1:], self._reach, axis=0)])
        out = np.empty((max(0, len(rows) - 2 * self._reach), rows.shape[1] * len(self._taps)), np.float32)
        _filter(rows, self._taps, out)
        self._held = rows[len(rows) if last else len(out) :].copy()
        return out


class DeltasAndStats:
    """The differences hold the features back, and the frames' stats wait with them."""

    def __init__(self, orders: int, width: int) -> None:
        self._deltas = Deltas(orders, width)
        self._held: list[Floats] = []

    def push(self, rows: Floats, stats: Floats, last: bool) -> tuple[Floats, Floats]:
        """`stats` has a column for each row."""
        rows = self._deltas.push(rows, last)
        stats = np.concatenate([*self._held, stats], axis=1)
        self._held = [stats[:, len(rows) :].copy()]
        return rows, stats[:, : len(rows)]


def with_deltas(rows: Floats, orders: int = 2) -> Floats:
    """A whole utterance's (frames, width) rows with their differences."""
    return Deltas(orders, rows.shape[1]).push(rows.astype(np.float32), last=True)

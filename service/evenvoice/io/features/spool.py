"""Rows that are written before their number is known."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_IN_MEMORY_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 16


class Spool:
    """float32 rows, in memory while they are few and in a nameless temporary file after that."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.rows = 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115

    def append(self, rows: NDArray[Any]) -> None:
        self._file.write(rows.astype(np.float32, copy=False).tobytes())
        self.rows += len(rows)

    def blocks(self) -> Iterator[NDArray[np.float32]]:
        self._file.seek(0)
        row = 4 * self.width
        while data := self._file.read(_BLOCK_BYTES // row * row):
            yield np.frombuffer(data, np.float32).reshape(-1, self.width)

    def close(self) -> None:
        self._file.close()

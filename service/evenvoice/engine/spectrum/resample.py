"""Change a stream's sample rate."""

from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray


class Resampler:
    """soxr's stream at high quality. The faster settings lag less, but dull the top filters of a preset."""

    def __init__(self, rate_in: int, rate_out: int) -> None:
        self._stream = soxr.ResampleStream(rate_in, rate_out, 1, dtype="float32", quality="HQ")

    def push(self, samples: NDArray[Any], last: bool = False) -> NDArray[np.float32]:
        """After the `last` samples of an utterance, the stream starts afresh."""
        out: NDArray[np.float32] = self._stream.resample_chunk(np.ascontiguousarray(samples, np.float32), last=last)
        if last:
            self._stream.clear()
        return out

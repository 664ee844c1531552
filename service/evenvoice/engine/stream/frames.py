"""What a processor returns."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(slots=True, eq=False)
class Frames:
    """Some frames, 10 ms apart. Every array is float32.

    Attributes:
        features: (n, dim).
        warp: (n,), the factor that was applied to each frame.
        speech: (n,), the probability that someone is talking. With `focus="near"`, that the talker is.
        snr_db: (n,), the running level of speech over that of the noise.
        audio: normalized samples in [-1, 1] at the preset's rate; none unless the config asks for audio.
    """

    features: NDArray[np.float32]
    warp: NDArray[np.float32]
    speech: NDArray[np.float32]
    snr_db: NDArray[np.float32]
    audio: NDArray[np.float32]

    def __len__(self) -> int:
        return len(self.features)

    @staticmethod
    def join(parts: Iterable["Frames"]) -> "Frames":
        """One or more results, end to end."""
        parts = list(parts)
        return Frames(*(np.concatenate([getattr(part, name) for part in parts]) for name in Frames.__annotations__))

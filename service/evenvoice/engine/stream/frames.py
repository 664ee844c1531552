"""What a processor returns."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from evenvoice.presets import FRAME_SHIFT, Seconds

LIKELY = 0.5


@dataclass(slots=True, eq=False)
class Frames:
    """Some frames, 10 ms apart. Every array is float32.

    Attributes:
        features: (n, dim).
        warp: (n,), the factor that was applied to each frame.
        speech: (n,), the probability that someone is talking. With `focus="near"`, that the talker is.
        snr_db: (n,), the running level of speech over that of the noise.
        audio: normalized samples in [-1, 1] at the preset's rate; none unless the config asks for audio.
        dropped: (n,), the probability that speech was heard, and `focus="near"` dropped it as a bystander's.
    """

    features: NDArray[np.float32]
    warp: NDArray[np.float32]
    speech: NDArray[np.float32]
    snr_db: NDArray[np.float32]
    audio: NDArray[np.float32]
    dropped: NDArray[np.float32]

    def __len__(self) -> int:
        return len(self.features)

    @staticmethod
    def join(parts: Iterable["Frames"]) -> "Frames":
        """One or more results, end to end."""
        parts = list(parts)
        return Frames(*(np.concatenate([getattr(part, name) for part in parts]) for name in Frames.__annotations__))


def seconds_of(track: NDArray[np.float32]) -> Seconds:
    """How long the frames last in which `speech` or `dropped` is more likely than not."""
    return FRAME_SHIFT * int(np.count_nonzero(track > LIKELY))

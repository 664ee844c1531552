"""What a stream yields, and what it raises."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


class ClientError(Exception):
    """The service or a device cannot be used. The message names the cause and the remedy."""


@dataclass(frozen=True, eq=False)
class Features:
    rows: NDArray[np.float32]  # (n, dim)


@dataclass(frozen=True, eq=False)
class Audio:
    samples: NDArray[np.int16]
    rate: int


@dataclass(frozen=True)
class Words:
    text: str
    final: bool  # A partial result may still change.


@dataclass(frozen=True)
class Status:
    warp: float
    speech: float
    snr_db: float
    delay: float  # Seconds of audio that `send` has taken and the service has not yet answered.
    dropped: tuple[tuple[float, float], ...] = ()  # Speech dropped since the last status: starts and ends, in seconds.
    echo_delay: float | None = None  # The echo path's delay in seconds, or None without a far-end reference.
    erle_db: float | None = None  # The AEC's echo return loss enhancement, or None without a reference.
    channels: str | None = None  # What several channels have been found to be, in words.


@dataclass(frozen=True)
class Flushed:
    """All of an utterance has been answered."""


@dataclass(frozen=True)
class Reconnecting:
    reason: str


Event = Features | Audio | Words | Status | Flushed | Reconnecting

"""Levels, delays, rooms and files for made-up audio, in the benchmarks and the tests alike.

Kept results are keyed by the exact samples, so even a change in rounding here means measuring them again.
Every test imports this module, so it needs no corpora and must stay quick to import.
"""

import io
from typing import Any

import numpy as np
import scipy  # It loads scipy.signal, which is slow to import, only at the first use.
import soundfile

from evenvoice.engine.front.samples import to_int16

RATE = 16000
LEVEL = 0.05  # Of the talker's speech: -26 dBFS.
_HISS = LEVEL / 100  # In each microphone.


def amplitude(db: float | np.ndarray) -> float | np.ndarray:
    """The factor that makes a sound so many dB louder."""
    return 10 ** (db / 20)


def at_level(x: np.ndarray, level: float) -> np.ndarray:
    """Scaled so that its first channel has this root mean square."""
    return x * level / x.reshape(len(x), -1)[:, 0].std()


def at_active_level(x: np.ndarray, dry: np.ndarray, level: float = LEVEL) -> np.ndarray:
    """As `at_level`, but the time in which its source, `dry`, is digitally silent does not count."""
    return at_level(x, level * np.sqrt(np.mean(dry != 0)))


def hiss(seed: int, shape: int | tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).normal(0, _HISS, shape)


def heard_at(x: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Through one impulse response, or through each column of several."""
    source = x.reshape(len(x), *[1] * (responses.ndim - 1))
    return scipy.signal.oaconvolve(source, responses, axes=0)[: len(x)]


def delayed(x: np.ndarray, seconds: float) -> np.ndarray:
    """With silence in front, and cut to the same length."""
    return np.pad(x, (round(seconds * RATE), 0))[: len(x)]


def looped(x: np.ndarray, length: int, start: int = 0) -> np.ndarray:
    """So many samples of the sound, from sample `start` on, as if it were played in a loop."""
    return np.resize(np.roll(x, -start), length)


def whole_frames(x: np.ndarray, size: int) -> np.ndarray:
    """Mono samples as (frames, size), without those that are left over."""
    return x[: len(x) // size * size].reshape(-1, size)


def cut_like(x: np.ndarray, takes: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(x, np.cumsum([len(take) for take in takes]))[:-1]


def quantized(x: np.ndarray) -> np.ndarray:
    """Floats that int16 can hold."""
    return to_int16(x) / 32768


def encoded(samples: np.ndarray, rate: int = RATE, format: str = "WAV", **options: Any) -> bytes:
    file = io.BytesIO()
    soundfile.write(file, samples, rate, format=format, **options)
    return file.getvalue()

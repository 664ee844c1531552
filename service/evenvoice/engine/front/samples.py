"""The checks that every block of samples passes on its way in, and the conversion on its way out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import MOST_CHANNELS
from evenvoice.errors import AudioError
from evenvoice.presets import FULL_SCALE

_HEADROOM = 8.0  # Decoders and mixers overshoot 1 a little. A peak past this is on another scale.
# Arrays and dtypes that are ready made are quicker on a short block.
_SCALE = np.array(FULL_SCALE, np.float32)
_LOWEST = np.array(-32768, np.float32)
_HIGHEST = np.array(32767, np.float32)
_INT16 = np.dtype(np.int16)
_FLOAT32 = np.dtype(np.float32)


def check_floats(samples: NDArray[Any]) -> None:
    magnitudes = np.abs(samples)
    # On a short block, `max` takes three times as long as `argmax`.
    peak = magnitudes.item(magnitudes.argmax()) if samples.size else 0
    if peak <= _HEADROOM:
        return
    if not np.isfinite(peak):
        raise AudioError("The samples hold NaN or infinity. Check the encoding, or mend the source.")
    raise AudioError(
        f"Float samples must lie in [-1, 1], but these reach {peak:.6g}. "
        "If they are on the int16 scale, divide them by 32768; if not, check the encoding."
    )


def _is_usual_shape(shape: tuple[int, ...]) -> bool:
    return len(shape) == 1 or (len(shape) == 2 and 1 < shape[1] <= MOST_CHANNELS)


def _is_mono_matrix(shape: tuple[int, ...]) -> bool:
    """Whether it is one column, or one row that is too long to be a single sample of each channel."""
    return len(shape) == 2 and (shape[1] == 1 or (shape[0] == 1 and shape[1] > MOST_CHANNELS))


def on_int16_scale(samples: Any) -> NDArray[Any]:
    """A caller's samples, checked, as a new float32 array on the int16 scale. Mono has one dimension."""
    if type(samples) is np.ndarray and samples.dtype is _INT16 and _is_usual_shape(samples.shape):
        return samples.astype(_FLOAT32, order="C")
    if not isinstance(samples, np.ndarray):
        if not isinstance(samples, list | tuple) and not hasattr(samples, "__array__"):
            raise AudioError(
                f"Samples must be an array, not {type(samples).__name__}. "
                "Use numpy.frombuffer(data, '<i2') for raw bytes, or evenvoice.read_audio for a file."
            )
        samples = np.asarray(samples)
    if not _is_usual_shape(samples.shape):
        if not _is_mono_matrix(samples.shape):
            raise AudioError(
                f"Samples must be mono, or (samples, channels) with at most {MOST_CHANNELS} channels, but have shape "
                f"{samples.shape}. Put time first."
            )
        samples = samples.reshape(-1)
    dtype = samples.dtype
    if dtype.kind == "i" and dtype.itemsize == 2:
        return np.asarray(samples).astype(_FLOAT32, order="C")
    if dtype.kind != "f":
        raise AudioError(f"Samples must be int16, or floats in [-1, 1], not {dtype}. Convert them to either.")
    check_floats(samples)
    return np.asarray(np.multiply(samples, _SCALE, dtype=np.float32, order="C"))


def to_int16(samples: NDArray[Any]) -> NDArray[np.int16]:
    """Round floats in [-1, 1] to int16, and clip any that lie outside."""
    return np.asarray(np.minimum(np.maximum(np.rint(samples * _SCALE), _LOWEST), _HIGHEST), "<i2")


def to_pcm(samples: NDArray[Any]) -> bytes:
    return to_int16(samples).tobytes()

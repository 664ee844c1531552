"""The checks that every block of samples passes on its way in, and the conversion on its way out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import MOST_CHANNELS, check_layout_fits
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
    sizes = np.abs(samples)
    peak = sizes.item(sizes.argmax()) if samples.size else 0  # On a short block, `max` takes three times as long.
    if peak <= _HEADROOM:
        return
    if not np.isfinite(peak):
        raise AudioError("The samples hold NaN or infinity. Check the encoding, or mend the source.")
    raise AudioError(
        f"Float samples must lie in [-1, 1], but these reach {peak:.6g}. "
        "If they are on the int16 scale, divide them by 32768; if not, check the encoding."
    )


def on_int16_scale(samples: Any, layout: str | None = None) -> NDArray[Any]:
    """A caller's samples, checked, as a new float32 array on the int16 scale. With a layout, it has two dimensions."""
    if type(samples) is np.ndarray and samples.dtype is _INT16 and samples.ndim == 1 and not layout:  # The usual case.
        return samples.astype(_FLOAT32)
    if not isinstance(samples, np.ndarray):
        if not isinstance(samples, list | tuple) and not hasattr(samples, "__array__"):
            raise AudioError(
                f"Samples must be an array, not {type(samples).__name__}. "
                "Use numpy.frombuffer(data, '<i2') for raw bytes, or evenvoice.read_audio for a file."
            )
        samples = np.asarray(samples)
    if layout:
        if samples.ndim == 1:
            samples = samples.reshape(-1, 1 if samples.size else len(layout))
        if samples.ndim != 2 or samples.shape[1] > MOST_CHANNELS:
            raise AudioError(
                f"Samples must have the shape (samples, {len(layout)}), not {samples.shape}. Put time first."
            )
        check_layout_fits(layout, samples.shape[1])
    elif samples.ndim != 1:
        if samples.ndim != 2 or 1 not in samples.shape:
            raise AudioError(
                f"Samples must be one channel, but have shape {samples.shape}. "
                "Give Config a layout, pass one column, or let evenvoice.read_audio mix the channels."
            )
        samples = samples.reshape(-1)
    kind = samples.dtype
    if kind.kind == "i" and kind.itemsize == 2:
        return np.asarray(samples).astype(np.float32, order="C")
    if kind.kind != "f":
        raise AudioError(f"Samples must be int16, or floats in [-1, 1], not {kind}. Convert them to either.")
    check_floats(samples)
    return np.asarray(np.multiply(samples, _SCALE, dtype=np.float32, order="C"))


def to_int16(samples: NDArray[Any]) -> NDArray[np.int16]:
    """Floats in [-1, 1], rounded."""
    return np.asarray(np.minimum(np.maximum(np.rint(samples * _SCALE), _LOWEST), _HIGHEST), "<i2")


def to_pcm(samples: NDArray[Any]) -> bytes:
    return to_int16(samples).tobytes()

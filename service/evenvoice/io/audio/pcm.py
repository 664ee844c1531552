"""Uncompressed samples as bytes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.front.samples import to_int16, to_pcm
from evenvoice.presets import FULL_SCALE

# int24 is 24 bits in the low three bytes of four, as ALSA records them. The top byte is 0 or the sign.
Coding = Literal["int", "int24", "float", "mulaw", "alaw"]


@dataclass(frozen=True)
class PcmFormat:
    rate: int
    channels: int
    coding: Coding
    width: int  # Bytes per sample.
    order: Literal["<", ">"] = "<"

    @property
    def stride(self) -> int:
        return self.width * self.channels

    def as_shown_by(self, data: bytes) -> "PcmFormat":
        """Some writers put 24 bits in the high bytes, under the same header. A varying top byte gives them away."""
        if self.coding == "int24" and data[3::4].translate(None, b"\0\xff"):
            return replace(self, coding="int")
        return self

    def decode(self, data: bytes | bytearray) -> NDArray[np.float32]:
        """Whole strides of bytes as (samples, channels) floats, full scale at 1."""
        if self.coding == "float":
            with np.errstate(over="ignore", invalid="ignore"):  # `check_floats` later reports NaN and infinity.
                samples = np.frombuffer(data, f"{self.order}f{self.width}").astype(np.float32)
        elif self.width == 1:
            samples = _byte_table(self.coding).take(np.frombuffer(data, np.uint8))
        elif self.width == 3:
            wide = np.zeros((len(data) // 3, 4), np.uint8)
            wide[:, slice(1, 4) if self.order == "<" else slice(3)] = np.frombuffer(data, np.uint8).reshape(-1, 3)
            samples = np.multiply(wide.view(f"{self.order}i4"), 2.0**-31, dtype=np.float32)
        else:
            whole = np.frombuffer(data, f"{self.order}i{self.width}")
            whole = whole << 8 if self.coding == "int24" else whole
            samples = whole.astype(np.float32) * 2.0 ** (1 - 8 * self.width)
        return samples.reshape(-1, self.channels)


RAW_ENCODINGS: dict[str, tuple[Coding, int]] = {
    "s16le": ("int", 2),
    "f32le": ("float", 4),
    "mulaw": ("mulaw", 1),
    "alaw": ("alaw", 1),
}


@cache
def _byte_table(coding: Coding) -> NDArray[np.float32]:
    """The value of each byte: unsigned PCM, or one of the two laws of ITU-T G.711."""
    byte = np.arange(256)
    if coding == "int":
        return ((byte - 128) / 128).astype(np.float32)
    code = byte ^ (0xFF if coding == "mulaw" else 0x55)
    step = code & 15
    segment = code >> 4 & 7
    if coding == "mulaw":
        size = ((8 * step + 132) << segment) - 132
    else:
        size = np.where(segment == 0, 16 * step + 8, (8 * step + 132) << segment)
    return (np.where(byte & 128, size, -size) / 32768).astype(np.float32)


def _look_up(table: NDArray[np.float32], data: bytes) -> NDArray[np.float32]:
    return table.take(np.frombuffer(data, _BYTE))


_BYTE = np.dtype(np.uint8)
# Each of these decodes raw mono bytes straight to the int16 scale.
QUICK_DECODERS: dict[str, Callable[[bytes], NDArray[Any]]] = {
    "s16le": partial(np.frombuffer, dtype=np.dtype("<i2")),
    "mulaw": partial(_look_up, FULL_SCALE * _byte_table("mulaw")),
    "alaw": partial(_look_up, FULL_SCALE * _byte_table("alaw")),
}


@cache
def _code_table(coding: Coding) -> NDArray[np.uint8]:
    """The G.711 byte that is nearest to each int16 value, indexed by that value as a uint16."""
    values = FULL_SCALE * _byte_table(coding)
    order = np.argsort(values, kind="stable")
    middles = (values[order][1:] + values[order][:-1]) / 2
    samples = np.arange(1 << 16, dtype=np.uint16).view(np.int16)
    return order[np.searchsorted(middles, samples, "right")].astype(np.uint8)


def encoded(samples: NDArray[np.float32], encoding: str) -> bytes:
    """Mono floats in [-1, 1], in one of the `RAW_ENCODINGS`."""
    coding, _ = RAW_ENCODINGS[encoding]
    if coding == "int":
        return to_pcm(samples)
    if coding == "float":
        return samples.astype("<f4", copy=False).tobytes()
    return _code_table(coding).take(to_int16(samples).view(np.uint16)).tobytes()

"""Read WAV as its bytes arrive, trusting the sizes in its header only as far as the bytes bear them out.

libsndfile needs a whole file, and reads a data size of 0, which a pipe or a killed recorder leaves,
as no samples at all.
"""

import math
import re
import struct
from typing import Literal

from evenvoice.errors import AudioError
from evenvoice.io.audio.pcm import Coding, PcmFormat

MAGIC = (b"RIFF", b"RIFX", b"RF64", b"BW64")

_CODINGS: dict[int, tuple[Coding, tuple[int, ...]]] = {
    1: ("int", (1, 2, 3, 4)),
    3: ("float", (4, 8)),
    6: ("alaw", (1,)),
    7: ("mulaw", (1,)),
}
_EXTENSIBLE = 0xFFFE
_PLACEHOLDER = 0x7FFF0000  # Writers that cannot seek back, such as sox and arecord, state a size from about here up.
_LONG_PLACEHOLDER = 2**62  # An RF64 size from here up also means that the length is unknown.
_LARGEST_FORMAT_CHUNK = 4096
# Samples can look like a chunk's name. After the data, any name is believed only if the RIFF size leaves room for it.
_ANY_CHUNK = re.compile(rb"\0?[A-Za-z_][A-Za-z0-9 ]{3}")
_SURE_TRAILER = re.compile(rb"\0?(LIST|JUNK|id3 |ID3[ \x02-\x04]|%s)|TAG" % b"|".join(MAGIC))


class CompressedWavError(AudioError):
    """The WAV holds a codec that only a file decoder can read."""


class WavParser:
    """Strips a WAV stream down to its sample bytes. `format` is set once the samples are reached."""

    def __init__(self) -> None:
        self.format: PcmFormat | None = None
        self._stated: PcmFormat | None = None
        self._buffer = bytearray()
        self._order: Literal["<", ">"] = "<"
        self._long_size = 0  # From RF64's ds64 chunk.
        self._skip = 0
        self._riff_left = 0  # What the RIFF size promises, from the head of the buffer on.
        self._chunks_follow = False
        self._data_left: float = 0
        self._after_data = False

    @property
    def cut_short(self) -> bool:
        """Whether the header promised samples that have not come."""
        return 0 < self._data_left < math.inf

    def feed(self, data: bytes) -> bytes:
        self._buffer += data
        samples = []
        while self._buffer:
            if self._skip:
                self._skip -= len(self._take(self._skip))
            elif self._data_left:
                samples.append(self._take(self._data_left))
                self._data_left -= len(samples[-1])
            elif len(self._buffer) < 8 or not self._read_chunk_header():
                break
        return b"".join(samples)

    def _take(self, count: float) -> bytes:
        taken = bytes(self._buffer[: int(min(count, len(self._buffer)))])
        del self._buffer[: len(taken)]
        self._riff_left -= len(taken)
        return taken

    def _read_chunk_header(self) -> bool:
        """Act on the chunk at the head of the buffer. False if more bytes are needed first."""
        if self._after_data:
            self._after_data = False
            if not (_ANY_CHUNK if self._chunks_follow else _SURE_TRAILER).match(self._buffer):
                self._data_left = math.inf  # The size was 0 or out of date, and the samples go on.
                return True
        if self._buffer[0] == 0:  # An odd-sized chunk's padding, which not every writer adds.
            self._take(len(self._buffer) - len(self._buffer.lstrip(b"\0")))
            return True
        name = bytes(self._buffer[:4])
        if name in MAGIC:  # A second one means that files were joined end to end.
            self._order = ">" if name == b"RIFX" else "<"
            self._skip = 12
            self._riff_left = 8 + struct.unpack_from(f"{self._order}I", self._buffer, 4)[0]
            return True
        (size,) = struct.unpack_from(f"{self._order}I", self._buffer, 4)
        if name in (b"fmt ", b"ds64"):
            if not 16 <= size <= _LARGEST_FORMAT_CHUNK:
                raise _damaged(f"its {name.decode().strip()} chunk claims {size} bytes")
            if len(self._buffer) < 8 + size:
                return False
            body = self._take(8 + size)[8:]
            if name == b"ds64":
                (self._long_size,) = struct.unpack_from("<Q", body, 8)
            else:
                self._stated = self._read_format(body)
        elif name == b"data":
            self._begin_data(size)
        else:
            self._skip = 8 + size
        return True

    def _begin_data(self, size: int) -> None:
        if self._stated is None:
            raise _damaged("its samples come before any fmt chunk")
        if self.format not in (None, self._stated):
            raise AudioError("A second WAV header changes the sample format. Send each file on its own.")
        if size >= _PLACEHOLDER:
            size = self._long_size
        self.format = self._stated
        self._skip = 8
        self._after_data = True
        if size >= _LONG_PLACEHOLDER:
            size = 0
        self._data_left = size
        self._chunks_follow = size > 0 and self._riff_left >= size + 16

    def _read_format(self, body: bytes) -> PcmFormat:
        tag, channels, rate, _, stride, bits = struct.unpack_from(f"{self._order}HHIIHH", body)
        from_alsa = (tag, bits, stride, self._order) == (1, 24, 4 * channels, "<")
        if tag == _EXTENSIBLE and len(body) >= 28:
            (tag,) = struct.unpack_from(f"{self._order}I", body, 24)
        if tag not in _CODINGS:
            raise CompressedWavError(f"This WAV is compressed (codec {tag:#x}). Stream PCM, or send it as a file.")
        coding, widths = _CODINGS[tag]
        width = max(math.ceil(bits / 8), stride // max(channels, 1))
        if not channels or width not in widths:
            raise _damaged(f"it states {channels} channels of {bits} bits")
        return PcmFormat(rate, channels, "int24" if from_alsa else coding, width, self._order)


def _damaged(why: str) -> AudioError:
    return AudioError(f"The WAV header is damaged: {why}. Export the audio again.")

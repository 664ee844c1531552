"""Write 16-bit WAV, also to a pipe."""

import struct
import sys
from collections.abc import Iterable
from typing import IO

from evenvoice.engine.front.samples import to_pcm
from evenvoice.engine.stream.frames import Frames
from evenvoice.io.seeking import can_seek

_UNKNOWN = 0xFFFFFFFF  # The size that tells a reader to go on to the end.


def wav_header(rate: int, size: int) -> bytes:
    riff, data = (size + 36, size) if size + 36 < _UNKNOWN else (_UNKNOWN, _UNKNOWN)
    return struct.pack("<4sI8sIHHIIHH4sI", b"RIFF", riff, b"WAVEfmt ", 16, 1, 1, rate, 2 * rate, 2, 16, b"data", data)


def write_wav(file: IO[bytes], rate: int, parts: Iterable[Frames]) -> None:
    """Write each part's audio as it comes, and then the true size, unless `file` is a pipe or standard output."""
    start, size = file.tell() if can_seek(file) and file is not sys.stdout.buffer else None, 0
    file.write(wav_header(rate, _UNKNOWN))
    for part in parts:
        size += file.write(to_pcm(part.audio))
        file.flush()
    if start is not None:
        file.seek(start)
        file.write(wav_header(rate, size))
        file.seek(0, 2)

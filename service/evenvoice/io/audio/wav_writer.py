"""Write 16-bit WAV or raw samples, also to a pipe."""

import os
import sys
from collections.abc import Iterable
from typing import IO

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import to_pcm
from evenvoice.io.headers import wav_header
from evenvoice.io.seeking import can_seek


def write_pcm(file: IO[bytes], parts: Iterable[Floats]) -> int:
    """Write each part's samples as it comes. Returns the size in bytes."""
    size = 0
    for part in parts:
        size += file.write(to_pcm(part))
        file.flush()
    return size


def write_wav(file: IO[bytes], rate: int, parts: Iterable[Floats], channels: int = 1) -> None:
    """The true size is written at the end, unless `file` is a pipe or standard output."""
    start = file.tell() if can_seek(file) and file is not sys.stdout.buffer else None
    file.write(wav_header(rate, channels=channels))
    size = write_pcm(file, parts)
    if start is not None:
        file.seek(start)
        file.write(wav_header(rate, size, channels))
        file.seek(0, os.SEEK_END)

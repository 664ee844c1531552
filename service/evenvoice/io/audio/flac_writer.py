"""Write 16-bit FLAC."""

from collections.abc import Iterable
from typing import IO

import soundfile

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import to_int16
from evenvoice.errors import DataError


def write_flac(file: IO[bytes], rate: int, parts: Iterable[Floats], channels: int = 1) -> None:
    """libsndfile gets the descriptor, since an error in a Python file's callback would only be printed."""
    try:
        with soundfile.SoundFile(file.fileno(), "w", rate, channels, "PCM_16", format="FLAC", closefd=False) as flac:
            for part in parts:
                flac.write(to_int16(part))
    except soundfile.LibsndfileError as error:
        raise DataError(
            f"Cannot write {channels}-channel FLAC at {rate} Hz: {error.error_string} Make room, or write a .wav."
        ) from None

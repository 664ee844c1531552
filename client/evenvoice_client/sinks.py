"""Write a stream's events as a file of one kind. Each writer leaves a valid file whenever it is closed."""

import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from evenvoice_client.aio import Output
from evenvoice_client.events import Audio, Event, Features, Words

Sink = Callable[[Event], None]

ENDINGS: dict[str, Output] = {".npy": "features", ".csv": "features", ".wav": "audio", ".txt": "text"}
PIPED: dict[Output, str] = {"features": ".csv", "audio": ".wav", "text": ".txt"}
_UNKNOWN = 0xFFFFFFFF  # The size that tells a WAV reader to go on to the end.
_NPY_HEADER = 128  # Bytes, of which the first 10 are the signature, the version and the length.


def _header(ending: str, ready: Mapping[str, Any], size: int | None) -> bytes:
    """The same length for any `size` of data, so that it can be written again at the end."""
    if ending == ".wav":
        rate, size = ready["output_rate"], _UNKNOWN if size is None else min(size, _UNKNOWN)
        fields = (min(size + 36, _UNKNOWN), b"WAVEfmt ", 16, 1, 1, rate, 2 * rate, 2, 16, b"data", size)
        return b"RIFF" + struct.pack("<I8sIHHIIHH4sI", *fields)
    if ending == ".npy":
        facts = {"descr": "<f4", "fortran_order": False, "shape": ((size or 0) // (4 * ready["dim"]), ready["dim"])}
        return b"\x93NUMPY\x01\x00" + struct.pack("<H", _NPY_HEADER - 10) + f"{facts!s:{_NPY_HEADER - 11}}\n".encode()
    return b""


def _encode(ending: str, event: Event) -> bytes:
    if isinstance(event, Audio):
        return event.samples.astype("<i2").tobytes()
    if isinstance(event, Features):
        if ending == ".npy":
            return np.asarray(event.rows, "<f4").tobytes()
        return "".join(",".join(f"{value:.9g}" for value in row) + "\n" for row in event.rows.tolist()).encode()
    return f"{event.text}\n".encode() if isinstance(event, Words) and event.final and event.text else b""


@contextmanager
def writing(file: IO[bytes], ending: str, ready: Mapping[str, Any], *, rewind: bool) -> Iterator[Sink]:
    """`rewind` puts the true size in the header at the end, which a pipe cannot take."""
    size = 0

    def write(event: Event) -> None:
        nonlocal size
        size += file.write(_encode(ending, event))
        file.flush()

    file.write(_header(ending, ready, None))
    yield write
    if rewind:
        file.seek(0)
        file.write(_header(ending, ready, size))

"""Write a stream's events as a file of one kind. Each writer leaves a valid file whenever it is closed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile
from numpy.typing import NDArray

from evenvoice.io.atomic import atomic_write
from evenvoice.io.headers import UNKNOWN_SIZE, npy_header, wav_header
from evenvoice_client.aio import Output
from evenvoice_client.events import Audio, Event, Features, Words

Sink = Callable[[Event], None]

ENDINGS: dict[str, Output] = {".npy": "features", ".csv": "features", ".wav": "audio", ".txt": "text"}
PIPED: dict[Output, str] = {"features": ".csv", "audio": ".wav", "text": ".txt"}


def _header(ending: str, ready: Mapping[str, Any], size: int) -> bytes:
    if ending == ".wav":
        return wav_header(ready["output_rate"], size)
    if ending == ".npy":
        return npy_header(size // (4 * ready["dim"]), ready["dim"])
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

    file.write(_header(ending, ready, UNKNOWN_SIZE))
    yield write
    if rewind:
        file.seek(0)
        file.write(_header(ending, ready, size))


def save_unanswered(output: Path, samples: NDArray[Any], rate: int) -> Path:
    """As a WAV beside the output, under a name that no earlier recording has."""
    marks = ("" if n == 1 else f"-{n}" for n in count(1))
    paths = (output.with_name(f"{output.stem}.unanswered{mark}.wav") for mark in marks)
    path = next(each for each in paths if not each.exists())
    with atomic_write(path) as file:
        soundfile.write(file, samples, rate, "FLOAT" if samples.dtype.kind == "f" else "PCM_16", format="WAV")
    return path

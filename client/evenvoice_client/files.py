"""The files that evenvoice-mic reads and writes."""

import io
import json
import os
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import soundfile
from numpy.typing import NDArray

from evenvoice_client.events import ClientError

_BLOCK = 0.1


class _ForwardOnly(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        """soundfile seeks around each read, which makes MP3 click."""
        return False


class Recording:
    """A file in the place of a microphone."""

    encoding = "f32le"
    overflows = 0

    def __init__(self, path: Path, paced: bool) -> None:
        self.name, self._paced = path.name, paced
        try:
            with path.open("rb") as file:
                head = file.read(4096)
            at = head.find(b"data\0\0\0\0")
            if head.startswith(b"RIFF") and at > 0:  # A killed recorder's size of 0 would read as no samples.
                self._file = _ForwardOnly(io.BytesIO(head[: at + 4] + b"\xff" * 4 + path.read_bytes()[at + 8 :]))
            else:
                self._file = _ForwardOnly(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)))
        except OSError as error:
            raise ClientError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        except soundfile.SoundFileError:
            raise ClientError(
                f"{path} is not audio that this client reads. Give WAV, FLAC, Ogg, MP3, AIFF or SPHERE."
            ) from None
        self.rate, self.channels = self._file.samplerate, self._file.channels

    def blocks(self, stop: threading.Event) -> Iterator[NDArray[Any]]:
        due = time.monotonic()
        with self._file:
            try:
                while not stop.is_set() and len(block := self._file.read(round(_BLOCK * self.rate), "float32", True)):
                    if self._paced:
                        due += len(block) / self.rate
                        stop.wait(due - time.monotonic())
                    yield block
            except soundfile.SoundFileError:
                raise ClientError(
                    f"{self.name} is truncated or damaged. What came before the damage was sent."
                ) from None


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` when the block ends without an error."""
    partial = path.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
        partial.replace(path)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ClientError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        partial.unlink(missing_ok=True)


def load_state(path: Path) -> dict[str, Any] | None:
    try:
        state = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    except (OSError, ValueError):
        state = None
    if not isinstance(state, dict):
        raise ClientError(f"{path} does not hold a speaker's state. Delete it, or name another file.")
    return state


def save_state(path: Path, state: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(state).encode())

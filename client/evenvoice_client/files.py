"""The files that evenvoice-mic reads and writes."""

import io
import json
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
_SLACK = 4096
"""Bytes past a file's audio that may be a tag."""


class _ForwardOnly(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        """soundfile seeks around each read, which makes MP3 click."""
        return False


def _with_true_size(data: bytes) -> bytes:
    """A killed recorder leaves a WAV's size at 0, or out of date. Such a file is to be read to its end."""
    at, stated = data.find(b"data", 12, 4096), 8 + int.from_bytes(data[4:8], "little")
    if not data.startswith(b"RIFF") or at < 0:
        return data
    stale = data[at + 4 : at + 8] == bytes(4) or stated + _SLACK < len(data)
    return data[: at + 4] + b"\xff" * 4 + data[at + 8 :] if stale else data


class Recording:
    """A file in the place of a microphone."""

    encoding = "f32le"
    overflows = 0

    def __init__(self, path: Path, paced: bool) -> None:
        self.name, self._paced = path.name, paced
        try:
            self._bytes = io.BytesIO(_with_true_size(path.read_bytes()))
            self._file = _ForwardOnly(self._bytes)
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
            unread = len(self._bytes.getbuffer()) - self._bytes.tell()
            if self._file.format == "MP3" and unread > _SLACK and not stop.is_set():
                raise ClientError(f"Only part of {self.name} could be read. Convert it to FLAC.")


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

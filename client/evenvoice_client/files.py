"""The files that evenvoice-mic writes, and its state."""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO, Any

import soundfile
from numpy.typing import NDArray

from evenvoice_client.events import ClientError


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` when the block ends without an error."""
    path = path.resolve()  # A link stays a link.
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


def save_beside(output: Path, samples: NDArray[Any], rate: int) -> Path:
    """As a WAV, under a name that no earlier recording has."""
    names = (output.with_name(f"{output.stem}.unanswered{f'-{n}' * (n > 1)}.wav") for n in count(1))
    path = next(name for name in names if not name.exists())
    with replacing(path) as file:
        soundfile.write(file, samples, rate, "FLOAT" if samples.dtype.kind == "f" else "PCM_16", format="WAV")
    return path

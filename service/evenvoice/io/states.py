"""A speaker's state as the text of a file or of a form's field."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from evenvoice.errors import StateError
from evenvoice.io.atomic import atomic_write

MAX_STATE_BYTES = 1 << 18  # Far more than any state takes, however it is indented.


def parse_state(text: bytes | str) -> Any:
    """None for an empty text, which stands for a speaker of whom nothing is known yet."""
    if len(text) < MAX_STATE_BYTES:
        if not text.strip():
            return None
        with suppress(ValueError, RecursionError):
            return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    raise StateError("This is not an evenvoice state. Pass one unchanged, as evenvoice gave it, or an empty one.")


def format_state(state: dict[str, Any]) -> str:
    """As short as it can be, since some HTTP clients read no header over 8 kB."""
    return json.dumps(state, separators=(",", ":")).replace(".0,", ",")


def load_state(path: Path) -> Any:
    """None if there is no such file yet."""
    try:
        with path.open("rb") as file:
            return parse_state(file.read(MAX_STATE_BYTES))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise StateError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except StateError as error:
        raise StateError(f"{path}: {error}") from None


def save_state(path: Path, state: dict[str, Any]) -> None:
    with atomic_write(path) as file:
        file.write(format_state(state).encode())

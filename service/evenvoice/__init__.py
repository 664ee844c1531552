"""A real-time speech front end that removes noise and speaker differences in one pass."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from evenvoice.config import Config
from evenvoice.cpu import check_numpy_runs
from evenvoice.errors import AudioError, AudioWarning, ConfigWarning, EvenvoiceError

if TYPE_CHECKING:
    from evenvoice.engine.stream.filter import Filter
    from evenvoice.engine.stream.frames import Frames
    from evenvoice.engine.stream.processor import Processor
    from evenvoice.io.audio.files import read_audio

__version__ = "0.1.0"
__all__ = [
    "AudioError",
    "AudioWarning",
    "Config",
    "ConfigWarning",
    "EvenvoiceError",
    "Filter",
    "Frames",
    "Processor",
    "read_audio",
]

# NumPy and Numba take most of a second to import, which `evenvoice --help` should not wait for.
_ON_FIRST_USE = {
    "Filter": "evenvoice.engine.stream.filter",
    "Frames": "evenvoice.engine.stream.frames",
    "Processor": "evenvoice.engine.stream.processor",
    "read_audio": "evenvoice.io.audio.files",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'evenvoice' has no attribute {name!r}")
    check_numpy_runs()
    return getattr(import_module(_ON_FIRST_USE[name]), name)

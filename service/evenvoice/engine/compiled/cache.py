"""Keep compiled kernels on disk.

Numba's own cache trusts its files, must be writable to be read, and is tied to the sources' times, which an image's
layers round. Here a kernel is one file with a checksum, named by all that it depends on. A damaged file is a miss.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.core.registry import cpu_target
from numba.misc.appdirs import user_cache_dir

_ENGINE = Path(__file__).parents[1]
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_loading_only = ContextVar("loading_only", default=False)


class NotCompiledError(Exception):
    """A kernel is not in the cache."""


@contextmanager
def loading_only() -> Iterator[None]:
    """In this block and this thread, a call of a kernel that would have to be compiled raises `NotCompiledError`."""
    token = _loading_only.set(True)
    try:
        yield
    finally:
        _loading_only.reset(token)


def folders() -> list[Path]:
    """Kernels are read from any of these, and written to the first that allows it."""
    named = os.environ.get("NUMBA_CACHE_DIR")
    return [Path(named)] if named else [_ENGINE / "__pycache__", Path(user_cache_dir("evenvoice", False))]


def _write(name: str, content: bytes) -> Path | None:
    for folder in folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                Path(scratch, name).write_bytes(content)
                return Path(scratch, name).replace(folder / name)
    return None


def is_writable() -> bool:
    return _write("writable", b"") is not None


@cache
def _sources() -> bytes:
    """A digest of every file from which a kernel may take code or constants."""
    paths = [*sorted(_ENGINE.rglob("*.py")), _ENGINE.parent / "config.py", _ENGINE.parent / "presets.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


@cache
def _warn_once() -> None:
    warnings.warn(
        f"The kernels cannot be kept in {folders()[-1]}, so every start compiles them again. "
        "Set NUMBA_CACHE_DIR to a folder that can be written to.",
        RuntimeWarning,
        stacklevel=1,
    )


class KernelCache(caching.NullCache):
    """One function's compiled forms, behind the interface that Numba's dispatcher calls."""

    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._source = Path(function.__code__.co_filename)

    def _file_name(self, signature: Any) -> str:
        machine = cpu_target.target_context.codegen().magic_tuple()
        depends_on = _sources() + self._source.read_bytes() + repr((signature, machine, numba.__version__)).encode()
        return f"{self._name}.{sys.implementation.cache_tag}.{hashlib.sha256(depends_on).hexdigest()[:20]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._file_name(signature)
        for folder in folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        if _loading_only.get():
            raise NotCompiledError
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        payload = serialize.dumps(compiled._reduce())
        if not _write(self._file_name(signature), hashlib.sha256(payload).digest() + payload):
            _warn_once()

"""The two decorators that compile a function."""

import hashlib
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from evenvoice.engine.compiled.linking import Linker, make_callable

Function = TypeVar("Function", bound=Callable[..., Any])

# With fast maths, a kernel that was just compiled would round differently from the same one out of the cache.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": False}


def _digest() -> str:
    engine = Path(__file__).parents[1]
    paths = [*sorted(engine.rglob("*.py")), engine.parent / "config.py", engine.parent / "presets.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:8]


_DIGEST = _digest()


@cache
def has_cache() -> bool:
    """With no folder that can be written to, each process compiles for itself."""
    try:
        numba.njit(cache=True)(_digest)
    except RuntimeError:
        return False
    return True


@cache
def dispatcher(function: Callable[..., Any]) -> Any:
    """Numba notices a change to a kernel's own file but not to the files of the kernels that it calls.

    Cache entries are filed under the function's name, so a digest of those files goes into the name.
    """
    function.__qualname__ = f"{function.__name__}_{_DIGEST}"
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": Linker}
    return numba.njit(cache=has_cache(), **options)(function)


def kernel(function: Function) -> Function:
    """Mark a function that both Python and kernels can call.

    On Python's first call it is compiled with all that it calls, and kept on disk. It runs without the GIL.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher(function)(*arguments)

    make_callable(call, function, _OPTIONS)
    return cast(Function, call)


def inline(function: Function) -> Function:
    """Mark a helper that takes or returns vectors. Only kernels can call it, and it is compiled into them."""
    make_callable(function, function, _OPTIONS | {"forceinline": True})
    return function


class _Entries(dict[Any, Callable[..., Any]]):
    def __missing__(self, key: Any) -> Callable[..., Any]:
        function = dispatcher(key.__wrapped__)

        def first_call(*arguments: Any) -> Any:
            self[key] = function.compile(tuple(map(numba.typeof, arguments)))
            return self[key](*arguments)

        return first_call


direct = _Entries()
"""`direct[kernel](...)` skips Numba's look at the arguments' types, which is over half the cost of a call.

It is for the calls that each push makes. Their types must never vary, and their arrays must be contiguous.
"""

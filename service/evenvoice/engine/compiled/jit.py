"""The two decorators that compile a function."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import numba

from evenvoice.engine.compiled import linking
from evenvoice.engine.compiled.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# With fast maths, a kernel that was just compiled would round differently from the same one out of the cache.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": False}


@cache
def dispatcher(function: Callable[..., Any]) -> Any:
    options = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": linking.Linker}
    compiler = numba.njit(**options)(function)
    compiler._cache = KernelCache(function)
    return compiler


def kernel(function: Function) -> Function:
    """Mark a function that both Python and kernels can call.

    On Python's first call it is compiled with all that it calls, and kept on disk. It runs without the GIL.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return dispatcher(function)(*arguments)

    linking.make_callable(call, function, _OPTIONS)
    return cast(Function, call)


def inline(function: Function) -> Function:
    """Mark a helper that takes or returns vectors. Only kernels can call it, and it is compiled into them."""
    linking.make_callable(function, function, _OPTIONS | {"forceinline": True})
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

"""Stages: kernels that are bound to their records, and called through a pointer.

A stage is compiled by itself, and only if a config wants it. The kernel that calls it is therefore compiled once for
all configs, and the two can be compiled at the same time on two cores.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from evenvoice.engine.compiled.jit import dispatcher, inline
from evenvoice.engine.compiled.records import Record, boxed

HANDLE = 4  # Addresses in a handle: of the stage's machine code, or 0 while it has none, and of its three records.
# The types that a stage's further arguments can have, besides records.
FLOATS = types.float32[::1]
ROWS = types.float32[:, ::1]
FLAG = types.boolean
COUNTS = types.intp[::1]


class Binding(NamedTuple):
    """A stage, its tables, and its memory of one utterance."""

    stage: Callable[..., int]
    tables: Record
    memory: Record


def stage(*arguments: Any) -> Callable[[Callable[..., None]], Callable[..., int]]:
    """Mark a stage: a function of its tables, its memory, what it has learned, and `arguments` of these types."""
    kinds = tuple(numba.from_dtype(kind) if isinstance(kind, np.dtype) else kind for kind in arguments)
    return lambda function: partial(_address, function, kinds)


@cache
def _address(function: Callable[..., None], arguments: tuple[Any, ...], *layouts: Any) -> int:
    compiler = dispatcher(function)
    kinds = (*map(numba.from_dtype, layouts), *arguments)
    compiler.compile(types.none(*kinds))
    compiled = compiler.overloads[kinds]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def link(handle: NDArray[np.intp], binding: Binding, learned: Record) -> None:
    """Load or compile a stage. The caller must keep the records alive for as long as it uses `handle`."""
    records = binding.tables, binding.memory, learned
    code = binding.stage(*(record.dtype for record in records))
    handle[:HANDLE] = [code, *(boxed(record).ctypes.data for record in records)]


@inline
def is_linked(handle: NDArray[np.intp]) -> bool:
    return bool(handle[0])


@intrinsic
def call(_: Any, handle: Any, *given: Any) -> Any:
    """Call the stage that `handle` is linked to. Nothing checks that the arguments are of the types that it takes."""

    def emit(context: Any, builder: Any, signature: Any, values: list[Any]) -> None:
        words = context.make_array(handle)(context, builder, values[0]).data
        code, *records = (builder.load(builder.gep(words, [cgutils.intp_t(n)])) for n in range(HANDLE))
        kinds = (*[types.voidptr] * len(records), *given)
        callee = builder.inttoptr(code, context.call_conv.get_function_type(types.none, kinds).as_pointer())
        passed = [
            *(builder.inttoptr(each, cgutils.voidptr_t) for each in records),
            *cgutils.unpack_tuple(builder, values[1]),
        ]
        status, _ = context.call_conv.call_function(builder, callee, types.none, kinds, passed)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)

    return types.none(handle, types.StarArgTuple.from_types(given)), emit

"""Optional stages, which a kernel calls through a pointer.

A stage is compiled by itself, and only if a config wants it. The kernel that calls it is therefore compiled once for
all configs, and the two can be compiled at the same time on two cores.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numba
import numpy as np
from numba.core import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from evenvoice.engine.compiled.jit import dispatcher
from evenvoice.engine.compiled.records import Record, boxed, layout

_ADDRESS = np.dtype(np.intp)
# Addresses: of the stage's machine code, or 0 while it has none, and of its first two arguments. In this order.
HANDLE = layout(linked=_ADDRESS, tables=_ADDRESS, memory=_ADDRESS)


def stage(*layouts: np.dtype[Any]) -> Callable[[Callable[..., bool | None]], Callable[..., Any]]:
    """Mark a function of records with these layouts. The first two are its own tables and memory.

    It returns None or a bool. A kernel calls it with a `HANDLE` in the place of those two, once `link` has filled it.
    """
    kinds = tuple(map(numba.from_dtype, layouts))

    def decorate(function: Callable[..., bool | None]) -> Callable[..., Any]:
        returns = types.none if function.__annotations__["return"] is None else types.boolean

        @cache
        @wraps(function)
        def address() -> int:
            compiler = dispatcher(function)
            compiler.compile(returns(*kinds))
            compiled = compiler.overloads[kinds]
            return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

        class Template(AbstractTemplate):
            key = address

            def generic(self, given: tuple[Any, ...], _: dict[str, Any]) -> Any:
                return returns(*given) if given == (numba.from_dtype(HANDLE), *kinds[2:]) else None

        def emit(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
            code = context.call_conv.get_function_type(returns, kinds).as_pointer()
            wanted = [code, *map(context.get_value_type, kinds[:2])]
            words = builder.bitcast(values[0], context.get_value_type(types.intp).as_pointer())
            found = (builder.load(builder.gep(words, [context.get_constant(types.intp, n)])) for n in range(3))
            callee, *own = map(builder.inttoptr, found, wanted)
            status, result = context.call_conv.call_function(builder, callee, returns, kinds, [*own, *values[1:]])
            with builder.if_then(status.is_error, likely=False):
                context.call_conv.return_status_propagate(builder, status)
            return result

        infer_global(address, types.Function(Template))
        lower_builtin(address, types.VarArg(types.Any))(emit)
        return address

    return decorate


def link(handle: Record, function: Callable[..., Any], tables: Record, memory: Record) -> None:
    """Load or compile a stage. The caller must keep `tables` and `memory` alive for as long as it uses `handle`."""
    handle.linked, handle.tables, handle.memory = function(), boxed(tables).ctypes.data, boxed(memory).ctypes.data

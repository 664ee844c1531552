"""Calls from one kernel to another, compiled so that each function is optimized and turned into machine code once.

Numba would make machine code of every helper by itself, and again inside each of its callers, and theirs. Here a
helper is only lowered to LLVM's intermediate form. The kernel that Python calls links all the helpers that it
reaches, and that one module is optimized. Numba does not promise to keep the methods that are overridden
here, so pyproject.toml allows only the release that was tried.
"""

import gc
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class _Part(JITCodeLibrary):
    """One helper's module, as it was lowered."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        return self._final_module


class _Whole(JITCodeLibrary):
    """The module of a kernel that Python calls."""

    _optimize_functions = _Part._optimize_functions

    def finalize(self) -> None:
        self._exported = {function.name for function in self._final_module.functions if not function.is_declaration}
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._exported:
                function.linkage = "internal"
        super()._optimize_final_module()


class Linker(compiler.Compiler):
    """Numba's compiler, for a kernel that Python calls."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collecting = gc.isenabled()
        gc.disable()  # The compiler makes millions of objects, and frees few of them.
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


def make_callable(name: Callable[..., Any], function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Where a kernel calls `name`, compile `function` for those arguments. They must be given by position."""
    defaults = [parameter.default for parameter in inspect.signature(function).parameters.values()]

    @cache
    def lowered(given: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        context = cpu_target.target_context
        cpu_target.options.parse_as_flags(flags, {"nopython": True, **options})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_rewrites = True
        arguments = (*given, *map(numba.typeof, defaults[len(given) :]))
        library = _Part(context.codegen(), function.__qualname__)
        return compiler.compile_extra(cpu_target.typing_context, context, function, arguments, None, flags, {}, library)

    class Template(AbstractTemplate):
        key = name

        def generic(self, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            return None if keywords else lowered(tuple(given)).signature.return_type(*given)

    def emit(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        result = lowered(signature.args)
        context.add_linking_libs(dict.fromkeys([result.library, *result.library._linking_libraries]))
        rest = [context.get_constant(numba.typeof(value), value) for value in defaults[len(values) :]]
        return context.call_internal(builder, result.fndesc, result.signature, [*values, *rest])

    infer_global(name, types.Function(Template))
    lower_builtin(name, types.VarArg(types.Any))(emit)

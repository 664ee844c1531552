"""Fixed-size records, which hold all that a kernel reads and remembers.

A record crosses from Python to a kernel as one pointer, and the compiler knows the size of each of
its arrays. Sizes are therefore the same for every preset, and one compilation serves them all.
"""

import math
from collections.abc import Mapping
from inspect import get_annotations
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numba import carray, types
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray

from evenvoice.engine.compiled.jit import inline

Record: TypeAlias = Any
"""A NumPy record of a `layout` that no class declares. Python and kernels alike reach its fields as attributes."""
Declared = TypeVar("Declared")
Box: TypeAlias = NDArray[Any]
"""A record in an array of one: see `boxed`."""
Floats: TypeAlias = NDArray[Any]
Integers: TypeAlias = NDArray[Any]
Records: TypeAlias = NDArray[Any]
"""These three say what an array holds. Their precision varies, so the type checker is not told."""
Arrays: TypeAlias = Mapping[str, NDArray[Any]]
"""A model file's arrays by name: floats, and int8 weights."""

BANDS = 32  # Lanes in a vector of bands or of cepstra. Those past the preset's count are padding.
COMPONENTS = 64  # Gaussians in each mixture.
_CACHE_LINE = 64  # Bytes.


def floats(*shape: int) -> Any:
    """The type of a float32 field: an array of `shape`, or one number."""
    return np.dtype((np.float32, shape)) if shape else np.dtype(np.float32)


def integers(*shape: int) -> Any:
    """The type of an int32 field."""
    return np.dtype((np.int32, shape)) if shape else np.dtype(np.int32)


def field(kind: Any, *shape: int) -> Any:
    """The type of a field of any other kind, such as `np.int64` or a record."""
    return np.dtype((kind, shape)) if shape else np.dtype(kind)


def layout(**fields: Any) -> Any:
    """A record type in which every array and nested record starts on a cache line."""
    offsets = []
    end = 0
    for kind in fields.values():
        alignment = _CACHE_LINE if kind.shape or kind.names else kind.itemsize
        end += -end % alignment
        offsets.append(end)
        end += kind.itemsize
    spec = {"names": list(fields), "formats": list(fields.values()), "offsets": offsets}
    return np.dtype((np.record, np.dtype({**spec, "itemsize": end + -end % _CACHE_LINE})))  # type: ignore[call-overload]


def record(declared: type[Declared]) -> type[Declared]:
    """Turn a class into the `layout` of its annotated fields. A type checker goes on seeing the class.

    A bare `float` is a float32, and a bare `int` or `bool` an int32. Any other field is a record, or names its type.
    """
    bare = {float: floats(), int: integers(), bool: integers()}
    given = vars(declared)
    fields = {
        name: given[name] if name in given else bare.get(kind, kind) for name, kind in get_annotations(declared).items()
    }
    return cast(type[Declared], layout(**fields))


def _aligned(memory: NDArray[np.uint8], record_type: Any, *shape: int) -> NDArray[Any]:
    """Records that start on the first cache line of `memory`, which has one to spare."""
    return np.ndarray(shape, record_type, memory.data, -memory.ctypes.data % _CACHE_LINE)


def allocate_array(record_type: Any, *shape: int) -> NDArray[Any]:
    """Zeroed records or numbers that start on a cache line. The zeros are written, to spare page faults later."""
    memory = np.full(math.prod(shape) * record_type.itemsize + _CACHE_LINE, 0, np.uint8)
    return _aligned(memory, record_type, *shape)


def allocate(record_type: type[Declared]) -> Declared:
    return cast(Declared, allocate_array(record_type, 1)[0])


def reserve(record_type: type[Declared]) -> Declared:
    """`allocate`, for a record with room for the most channels. Its pages take no memory until they are used."""
    kind = cast(Any, record_type)
    memory = np.zeros(kind.itemsize + _CACHE_LINE, np.uint8)
    return cast(Declared, _aligned(memory, kind, 1)[0])


@record
class Matrix:
    """Points to floats whose number is not fixed. Whoever calls `point` must keep them alive."""

    address: int = field(np.intp)
    rows: int
    columns: int


def point(matrix: Matrix, array: NDArray[np.float32]) -> None:
    matrix.address = array.ctypes.data
    matrix.rows, matrix.columns = array.shape


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float32)(types.intp), emit


@inline
def pointed_to(matrix: Matrix) -> Floats:
    array: Floats = carray(_pointer(matrix.address), (np.intp(matrix.rows), np.intp(matrix.columns)))
    return array


@inline
def shaped(pool: NDArray[Any], rows: int, columns: int) -> NDArray[Any]:
    """The start of a field that has room for the most channels, as a matrix."""
    return pool[: rows * columns].reshape(rows, columns)


@intrinsic
def scratch(_: Any, record_type: Any) -> Any:
    """In a kernel, an uninitialized record on the stack, which stays in the CPU's cache from stream to stream."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():  # Numba's own helper would zero it byte by byte, which is slow to compile.
            pointer = builder.alloca(context.get_data_type(record_type.dtype))
        pointer.align = _CACHE_LINE
        return pointer

    return record_type.dtype(record_type), emit


def boxed(record: Record) -> Box:
    """The one-element array that `allocate` took `record` from. Numba takes that in 0.2 us, and a bare record in 16."""
    box: Box = record.base
    return box


def part_of(record: Record, name: str) -> Record:
    """A record that is nested in another. It shares that one's memory, and `boxed` takes it like an allocated one."""
    return boxed(record)[name][0]


def copied_array(records: Records) -> Records:
    copy = allocate_array(records.dtype, *records.shape)
    copy.view(np.uint8)[:] = records.view(np.uint8)
    return copy


def copied(record: Declared) -> Declared:
    return cast(Declared, copied_array(boxed(record))[0])


def fill(array: NDArray[Any], values: ArrayLike, padding: float = 0.0) -> None:
    """Copy `values` into the first corner of `array`, and set the rest to `padding`."""
    values = np.asarray(values)
    array[...] = padding
    array[tuple(slice(n) for n in values.shape)] = values

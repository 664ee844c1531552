"""Short float32 vectors for kernels: NumPy's notation, with no allocation and no loop overhead.

`load(record.field)` turns a fixed-size array into a `Vector`, and `load(record.field, i)` its row
`i`. Vectors combine with each other and with numbers by `+ - * /`, and `store` puts one back. Each
operation is one portable LLVM vector instruction, which LLVM splits to fit the CPU's registers.
Nothing checks an index, so a kernel must keep its own in range.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vector: TypeAlias = Any

FLOAT = ir.FloatType()
INT = ir.IntType(32)
_REGISTER = 16  # Floats in the widest register.
_FAST = ("contract",)  # The only fast-maths flag on arithmetic: a product and a sum may be fused.
_MANTISSA_BITS = 23  # In a float32.
_EXPONENT_BIAS = 127
_SQRT_HALF_BITS = 0x3F3504F3  # The float32 nearest to sqrt(1 / 2).
_BFLOAT16_BITS = 16


class VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector{lanes}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, ir.VectorType(FLOAT, vector.lanes))


def pick(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    """A vector of those `lanes`, which are numbered through `first` and on through `second`."""
    order = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(order)), order))


def _permute(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    """`pick`, one register at a time, each from at most two. LLVM takes a longer shuffle apart lane by lane."""
    order = list(lanes)
    pieces = []
    for start in range(0, len(order), _REGISTER):
        wanted = [divmod(lane, _REGISTER) for lane in order[start : start + _REGISTER]]
        used = sorted({register for register, _ in wanted})
        sources = [pick(builder, first, second, range(k * _REGISTER, (k + 1) * _REGISTER)) for k in used]
        pieces.append(pick(builder, sources[0], sources[-1], (used.index(k) * _REGISTER + lane for k, lane in wanted)))
    while len(pieces) > 1:
        pieces = [pick(builder, a, b, range(2 * a.type.count)) for a, b in zip(pieces[::2], pieces[1::2], strict=True)]
    return pieces[0]


def repeat(builder: Any, number: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(number.type, 1), None), number, INT(0))
    return pick(builder, one, one, [0] * lanes)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, lanes: int) -> Any:
    if isinstance(kind, VectorType):
        return value
    return repeat(builder, context.cast(builder, value, kind, types.float32), lanes)


def call_intrinsic(builder: Any, name: str, result: Any, *arguments: Any, flags: tuple[str, ...] = ()) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.{name}.v{arguments[-1].type.count}{arguments[-1].type.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments, fastmath=flags)


def address_of(context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    lanes = kind.shape[-1]
    offset = builder.mul(row, cgutils.intp_t(lanes))
    return address_of(context, builder, kind, array, offset, ir.VectorType(FLOAT, lanes))


def _holds_floats(array: Any) -> bool:
    return isinstance(array, types.NestedArray) and array.dtype == types.float32


def load(array: Any, row: int = 0) -> Vector:
    """A fixed-size array as a vector, or one row of it if it has more than one axis."""
    raise TypeError("Only a kernel can load a vector.")


@type_callable(load)
def _type_load(_: Any) -> Any:
    return lambda array, row=None: VectorType(array.shape[-1]) if _holds_floats(array) else None


@lower_builtin(load, types.NestedArray, types.VarArg(types.Integer))
def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row = context.cast(builder, arguments[1], signature.args[1], types.intp) if arguments[1:] else cgutils.intp_t(0)
    return builder.load(_row(context, builder, signature.args[0], arguments[0], row), align=4)


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    array = signature.args[0]
    row = arguments[1] if len(arguments) == 3 else cgutils.intp_t(0)
    vector = _as_vector(context, builder, arguments[-1], signature.args[-1], array.shape[-1])
    # Store in pieces, or LLVM would serve a later load of a part by shifting the whole as one huge integer.
    lanes = math.gcd(vector.type.count, _REGISTER)
    address = builder.bitcast(
        _row(context, builder, array, arguments[0], row), ir.VectorType(FLOAT, lanes).as_pointer()
    )
    for k in range(vector.type.count // lanes):
        piece = pick(builder, vector, vector, range(k * lanes, (k + 1) * lanes))
        builder.store(piece, builder.gep(address, [INT(k)]), align=4)


@intrinsic
def store(_: Any, array: Any, value: Any) -> Any:
    """`array[:] = value`, where `value` is a vector or a number."""
    return (types.void(array, value), _emit_store) if _holds_floats(array) else None


@intrinsic
def store_row(_: Any, array: Any, row: Any, value: Any) -> Any:
    """`array[row] = value`."""
    return (types.void(array, types.intp, value), _emit_store) if _holds_floats(array) else None


@intrinsic(prefer_literal=True)
def segment(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """`array[start : start + lanes]` as a vector. `lanes` is a constant."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(address_of(context, builder, array, arguments[0], arguments[1], vector), align=4)

    if isinstance(lanes, types.IntegerLiteral) and array.dtype == types.float32:
        return VectorType(lanes.literal_value)(array, types.intp, lanes), emit
    return None


@intrinsic
def store_segment(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """`array[start : start + lanes] = vector`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = address_of(context, builder, array, arguments[0], arguments[1], arguments[2].type)
        builder.store(arguments[2], address, align=4)

    return (types.void(array, types.intp, vector), emit) if array.dtype == types.float32 else None


def _vector_among(left: Any, right: Any) -> Any:
    return next((kind for kind in (left, right) if isinstance(kind, VectorType)), None)


def _on_two_vectors(build: Callable[[Any, Any, Any], Any]) -> Any:
    """Either argument may be a number, which is repeated."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        lanes = signature.return_type.lanes
        return build(builder, *(_as_vector(context, builder, value, kind, lanes) for value, kind in pairs))

    return emit


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _vector_among(left, right)(left, right), _on_two_vectors(build)

    return apply


def _arithmetic(instruction: str, *operators: Any) -> None:
    emit = _on_two_vectors(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=_FAST))
    for each in operators:
        type_callable(each)(lambda _: _vector_among)
        for kinds in ((VectorType, VectorType), (VectorType, types.Any), (types.Any, VectorType)):
            lower_builtin(each, *kinds)(emit)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)

maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _unary(build: Callable[[Any, Any], Any], result: Callable[[Any], Any] = lambda vector: vector) -> Any:
    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        return result(vector)(vector), lambda context, builder, signature, arguments: build(builder, arguments[0])

    return apply


def _exponent(builder: Any, v: Any) -> Any:
    lanes = v.type.count
    bits = builder.sub(builder.bitcast(v, ir.VectorType(INT, lanes)), repeat(builder, INT(_SQRT_HALF_BITS), lanes))
    return builder.sitofp(builder.ashr(bits, repeat(builder, INT(_MANTISSA_BITS), lanes)), v.type)


def _power_of_two(builder: Any, n: Any) -> Any:
    lanes = n.type.count
    biased = builder.add(builder.fptosi(n, ir.VectorType(INT, lanes)), repeat(builder, INT(_EXPONENT_BIAS), lanes))
    return builder.bitcast(builder.shl(biased, repeat(builder, INT(_MANTISSA_BITS), lanes)), n.type)


def _low_half(builder: Any, v: Any) -> Any:
    bits = builder.bitcast(v, ir.VectorType(INT, v.type.count))
    return builder.bitcast(builder.shl(bits, repeat(builder, INT(_BFLOAT16_BITS), v.type.count)), v.type)


low_half = _unary(_low_half)
"""The bfloat16 in the low 16 bits of each lane. The lane itself is then nearly the one in its high bits."""
sqrt = _unary(lambda builder, v: call_intrinsic(builder, "sqrt", v.type, v))
rint = _unary(lambda builder, v: call_intrinsic(builder, "rint", v.type, v))
exponent = _unary(_exponent)
"""log2 of each lane, to the nearest whole number."""
power_of_two = _unary(_power_of_two)
"""2 to the power of each lane, which must be a whole number from -126 to 127."""
total = _unary(
    lambda builder, v: call_intrinsic(builder, "vector.reduce.fadd", FLOAT, FLOAT(0), v, flags=("reassoc", "nsz")),
    lambda _: types.float32,
)


def _largest(builder: Any, v: Any) -> Any:
    """The largest lane, found by halving. LLVM's own reduction takes the registers in turn, and waits for each."""
    while v.type.count % 2 == 0:
        half = v.type.count // 2
        a, b = pick(builder, v, v, range(half)), pick(builder, v, v, range(half, 2 * half))
        v = builder.select(builder.fcmp_ordered(">", a, b), a, b)
    return call_intrinsic(builder, "vector.reduce.fmax", FLOAT, v, flags=("nnan",))


largest = _unary(_largest, lambda _: types.float32)


def _rearrange(order: Callable[[int], Iterable[int]]) -> Any:
    return _unary(
        lambda builder, v: _permute(builder, v, v, order(v.type.count)),
        lambda vector: VectorType(len(list(order(vector.lanes)))),
    )


evens = _rearrange(lambda n: range(0, n, 2))
odds = _rearrange(lambda n: range(1, n, 2))
reverse = _rearrange(lambda n: reversed(range(n)))


@intrinsic
def join(_: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return pick(builder, arguments[0], arguments[1], range(2 * first.lanes))

    return VectorType(2 * first.lanes)(first, second), emit


@intrinsic
def interleave(_: Any, first: Any, second: Any, power: Any) -> Any:
    """Groups of 2 ** `power` lanes, from each vector in turn."""
    n = first.lanes

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once(builder, ir.VectorType(FLOAT, 2 * n))
        for each in range(n.bit_length()):  # A shuffle's order must be a constant, so each has its own branch.
            width = 1 << each
            order = (start + side + k for start in range(0, n, width) for side in (0, n) for k in range(width))
            with builder.if_then(builder.icmp_signed("==", arguments[2], cgutils.intp_t(each))):
                builder.store(_permute(builder, arguments[0], arguments[1], order), result)
        return builder.load(result)

    return VectorType(2 * n)(first, second, types.intp), emit

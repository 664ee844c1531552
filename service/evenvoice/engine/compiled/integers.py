"""Matrix products in integers, for the networks. x86 multiplies and adds two neighbouring inputs in one instruction."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from evenvoice.engine.compiled.simd import FLOAT, INT, VectorType, address_of, call_intrinsic, pick, repeat

_AVX2_LANES = 16 * 8  # The int32 lanes in all of AVX2's registers together.
_SHORT = ir.IntType(16)
_BYTE = 8  # Bits.
_LOW_OFFSET = 128  # Makes a low byte unsigned, so that a shift gives the high one.


@intrinsic
def store_rounded(_: Any, array: Any, row: Any, vector: Any) -> Any:
    """`array[row] = round(vector)`, for an int16 array whose range the vector is in."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rounded = call_intrinsic(builder, "rint", arguments[2].type, arguments[2])
        whole = builder.fptosi(rounded, ir.VectorType(INT, vector.lanes))
        shorts = builder.trunc(whole, ir.VectorType(_SHORT, vector.lanes))
        offset = builder.mul(arguments[1], cgutils.intp_t(vector.lanes))
        builder.store(shorts, address_of(context, builder, array, arguments[0], offset, shorts.type), align=2)

    return types.void(array, types.intp, vector), emit


@contextmanager
def _each(builder: Any, count: int) -> Iterator[Any]:
    with cgutils.for_range(builder, cgutils.intp_t(count)) as loop:
        yield loop.index


@contextmanager
def _each_nonzero(builder: Any, words: Any, count: int) -> Iterator[Any]:
    """A loop over the indices of those of `count` 32-bit `words` that are not 0. `count` is a multiple of 64."""
    bits = ir.IntType(64)
    group = ir.VectorType(INT, 64)
    with cgutils.for_range(builder, cgutils.intp_t(count // 64)) as outer:
        values = builder.load(builder.gep(builder.bitcast(words, group.as_pointer()), [outer.index]), align=2)
        mask = builder.bitcast(builder.icmp_signed("!=", values, ir.Constant(group, None)), bits)
        left = cgutils.alloca_once_value(builder, mask)
        with cgutils.for_range(builder, builder.ctpop(mask)):
            now = builder.load(left)
            builder.store(builder.and_(now, builder.sub(now, bits(1))), left)
            yield builder.add(builder.mul(outer.index, bits(64)), builder.cttz(now, ir.IntType(1)(1)))


def _add_products(builder: Any, sums: Any, pair: Any, weights: Any) -> None:
    """Add to the int32 lanes at `sums` the products of the two int16 at `pair` with each lane's two `weights`."""
    wide = ir.VectorType(INT, weights.type.count)
    lanes = weights.type.count // 2
    x = builder.bitcast(repeat(builder, builder.load(pair, align=2), lanes), ir.VectorType(_SHORT, 2 * lanes))
    both = builder.mul(builder.sext(x, wide), builder.sext(weights, wide))
    halves = [pick(builder, both, both, range(side, 2 * lanes, 2)) for side in (0, 1)]
    builder.store(builder.add(builder.load(sums), builder.add(*halves)), sums)


def _products(context: Any, builder: Any, kind: Any, weights: Any, block: Any, terms: Any, loop: Any) -> list[Any]:
    """Int32 sums over the pairs that `loop()` gives. Each term is the inputs, and a right shift of the weights.

    Sums that would fill AVX2's registers, and so spill, are made in two passes.
    """
    _, pairs, lanes, _ = kind.shape
    _, _, features = context.codegen().magic_tuple()
    passes = 2 if lanes * len(terms) >= _AVX2_LANES and "+avx512bw" not in features else 1
    zeros = ir.Constant(ir.VectorType(INT, lanes // passes), None)
    piece = ir.VectorType(_SHORT, 2 * lanes // passes)
    pieces = address_of(context, builder, kind, weights, builder.mul(block, cgutils.intp_t(pairs * lanes * 2)), piece)
    sums = [[cgutils.alloca_once_value(builder, zeros) for _ in range(passes)] for _ in terms]
    for n in range(passes):
        with loop() as pair:
            at = builder.add(builder.mul(pair, pair.type(passes)), pair.type(n))
            row = builder.load(builder.gep(pieces, [at]), align=2)
            for (values, shift), parts in zip(terms, sums, strict=True):
                _add_products(builder, parts[n], builder.gep(values, [pair]), builder.ashr(row, piece(shift)))
    return [pick(builder, builder.load(parts[0]), builder.load(parts[-1]), range(lanes)) for parts in sums]


def packed(weights: NDArray[np.int8]) -> NDArray[np.int16]:
    """Two weights in an int16: the second half of the last axis in the high bytes, and the first in the low ones."""
    low, high = np.split(weights.astype(np.int16), 2, axis=-1)
    return np.asarray((high << _BYTE) + low + _LOW_OFFSET)


@intrinsic
def integer_product(_: Any, inputs: Any, weights: Any, block: Any) -> Any:
    """int16 `inputs` (2 * pairs,) times block `block` of `packed` weights (blocks, pairs, lanes, 2).

    The sums are exact, and come back as 2 * `lanes` floats. Pairs of zeros, which are common after a ReLU, are passed
    over. The low bytes are never unpacked: their sums are those of the whole int16s less the high bytes', and any
    overflow cancels in that difference.
    """
    _, pairs, lanes, _ = weights.shape

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = address_of(context, builder, inputs, arguments[0], cgutils.intp_t(0), INT)
        loop = partial(_each_nonzero, builder, values, pairs)
        terms = [(values, 0), (values, _BYTE)]
        whole, high = _products(context, builder, weights, arguments[1], arguments[2], terms, loop)
        shorts = builder.load(builder.bitcast(values, ir.VectorType(_SHORT, 2 * pairs).as_pointer()), align=2)
        summed = call_intrinsic(builder, "vector.reduce.add", INT, builder.sext(shorts, ir.VectorType(INT, 2 * pairs)))
        offset = repeat(builder, builder.mul(summed, INT(_LOW_OFFSET)), lanes)
        low = builder.sub(builder.sub(whole, offset), builder.shl(high, high.type(_BYTE)))
        return builder.sitofp(pick(builder, low, high, range(2 * lanes)), ir.VectorType(FLOAT, 2 * lanes))

    return VectorType(2 * lanes)(inputs, weights, types.intp), emit


@intrinsic
def twin_products(_: Any, inputs: Any, first: Any, second: Any, weights: Any, block: Any) -> Any:
    """Two stretches of `inputs`, from the places `first` and `second`, times a block of plain int16 weights.

    Each row of weights is loaded once for both.
    """
    _, pairs, lanes, _ = weights.shape

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [(address_of(context, builder, inputs, arguments[0], start, INT), 0) for start in arguments[1:3]]
        sums = _products(context, builder, weights, arguments[3], arguments[4], terms, partial(_each, builder, pairs))
        results = [builder.sitofp(each, ir.VectorType(FLOAT, lanes)) for each in sums]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(VectorType(lanes), 2)(inputs, types.intp, types.intp, weights, types.intp), emit

"""Dense and recurrent layers in integers.

Weights are int8 with a scale for each output, and inputs are rounded to int16, so a network stays in a core's cache.
Inputs of 8 bits would be a little quicker, but the least change of level would then move the features by 0.2 dB.
A layer's inputs are quantized in rows of `LANES`, and its outputs come in blocks of as many.
"""

import math
from typing import Any

import numpy as np

from evenvoice.engine.compiled.integers import integer_product, packed, store_rounded
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, sigmoid
from evenvoice.engine.compiled.records import Arrays, Floats, Integers, Record, floats, layout, scratch
from evenvoice.engine.compiled.simd import Vector, load, segment, store_row, store_segment

LANES = 128
_TILE = 32  # Units that fit the registers.
_GRU_BLOCKS = 2  # Blocks of `LANES` units in the widest GRU.
_INPUT_LIMIT = 31.0
# The int16 that stands for an input of 1. The sum of 384 inputs at the limit, times the largest weight, fits an int32.
_INPUT_SCALE = 1024.0


def layer(inputs: int, outputs: int) -> np.dtype[Any]:
    """The inputs are padded to whole rows of `LANES`."""
    lanes = min(outputs, LANES)
    blocks = outputs // lanes
    weights = np.dtype((np.int16, (blocks, math.ceil(inputs / LANES) * LANES // 2, lanes // 2, 2)))
    return layout(weights=weights, scales=floats(blocks, lanes), biases=floats(blocks, lanes))


def quantized_rows(rows: int) -> Any:
    return np.dtype((np.int16, (rows, LANES)))


_GATES = floats(3 * _GRU_BLOCKS, LANES)
_GRU_WORK = layout(before=quantized_rows(_GRU_BLOCKS), from_input=_GATES, from_memory=_GATES)


def prepare(target: Record, arrays: Arrays, name: str) -> None:
    """`arrays` holds the layer's `_weights` as (inputs, outputs) in int8, and its `_scales` and `_biases`."""
    blocks, lanes = target.scales.shape
    pairs = target.weights.shape[1]
    weights = arrays[f"{name}_weights"]
    weights = np.pad(weights, ((0, 2 * pairs - len(weights)), (0, 0)))
    target.weights = packed(weights.reshape(pairs, 2, blocks, lanes)).transpose(2, 0, 3, 1)
    target.scales = arrays[f"{name}_scales"].reshape(blocks, lanes) / _INPUT_SCALE
    target.biases = arrays[f"{name}_biases"].reshape(blocks, lanes)


@inline
def quantize(quantized: Integers, place: int, values: Vector) -> None:
    """Write `values` into a layer's inputs, starting at the index `place` times their own length."""
    store_rounded(quantized, place, _INPUT_SCALE * clip(values, -_INPUT_LIMIT, _INPUT_LIMIT))


@inline
def affine(weights: Record, quantized: Integers, block: int) -> Vector:
    """One block of a layer's outputs."""
    product = integer_product(quantized, weights.weights, block)
    return product * load(weights.scales, block) + load(weights.biases, block)


@kernel
def _all_blocks(weights: Record, quantized: Integers, out: Floats) -> None:
    for block in range(len(weights.scales)):
        store_row(out, block, affine(weights, quantized, block))


@inline
def gru(gates: Record, recurrent: Record, quantized: Integers, memory: Floats) -> None:
    """Advance `memory` by the `quantized` inputs, as PyTorch's GRU does. It has at most `_GRU_BLOCKS` blocks."""
    width = memory.size
    work = scratch(_GRU_WORK)
    for at in range(0, width, _TILE):
        quantize(work.before, at // _TILE, segment(memory, at, _TILE))
    _all_blocks(gates, quantized, work.from_input)
    _all_blocks(recurrent, work.before, work.from_memory)
    for at in range(0, width, _TILE):
        reset = sigmoid(segment(work.from_input, at, _TILE) + segment(work.from_memory, at, _TILE))
        update = sigmoid(segment(work.from_input, width + at, _TILE) + segment(work.from_memory, width + at, _TILE))
        candidate = segment(work.from_input, 2 * width + at, _TILE)
        candidate += reset * segment(work.from_memory, 2 * width + at, _TILE)
        candidate = 2 * sigmoid(2 * candidate) - 1  # This is tanh.
        store_segment(memory, at, candidate + update * (segment(memory, at, _TILE) - candidate))

"""Dense and recurrent layers in integers.

Weights are int8 with a scale for each output, and inputs are rounded to int16, so a network stays in a core's cache.
Inputs of 8 bits would be a little quicker, but the least change of level would then move the features by 0.2 dB.
A layer's inputs are quantized in rows of `LANES`, and its outputs come in blocks of as many.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from evenvoice.engine.compiled.integers import integer_product, packed, store_rounded
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, sigmoid
from evenvoice.engine.compiled.records import Floats, Record, floats, layout, scratch
from evenvoice.engine.compiled.simd import Vector, load, segment, store_row, store_segment

LANES = 128
_TILE = 32  # Units that fit the registers.
_GRU_BLOCKS = 2  # In the widest GRU.
_INPUT_LIMIT = 31.0
_STEPS = 1024.0  # Per unit of input. 384 inputs at the limit, times the largest weight, still fit an int32.


def layer(inputs: int, outputs: int) -> np.dtype[Any]:
    """The inputs are padded to whole rows of `LANES`."""
    lanes = min(outputs, LANES)
    blocks = outputs // lanes
    weights = np.dtype((np.int16, (blocks, math.ceil(inputs / LANES) * LANES // 2, lanes // 2, 2)))
    return layout(weights=weights, scales=floats(blocks, lanes), biases=floats(blocks, lanes))


def quantized_rows(rows: int) -> Any:
    return np.dtype((np.int16, (rows, LANES)))


_GATES = floats(3 * _GRU_BLOCKS, LANES)
_GRU_WORK = layout(before=quantized_rows(_GRU_BLOCKS), given=_GATES, recalled=_GATES)


def prepare(target: Record, arrays: Mapping[str, Floats], name: str) -> None:
    """`arrays` holds the layer's `_weights` as (inputs, outputs) in int8, and its `_scales` and `_biases`."""
    (blocks, lanes), pairs = target.scales.shape, target.weights.shape[1]
    weights = arrays[f"{name}_weights"]
    weights = np.pad(weights, ((0, 2 * pairs - len(weights)), (0, 0)))
    target.weights = packed(weights.reshape(pairs, 2, blocks, lanes)).transpose(2, 0, 3, 1)
    target.scales = arrays[f"{name}_scales"].reshape(blocks, lanes) / _STEPS
    target.biases = arrays[f"{name}_biases"].reshape(blocks, lanes)


@inline
def quantize(quantized: Floats, place: int, values: Vector) -> None:
    """Make `values` the inputs from `place` times their length on."""
    store_rounded(quantized, place, _STEPS * clip(values, -_INPUT_LIMIT, _INPUT_LIMIT))


@inline
def affine(weights: Record, quantized: Floats, block: int) -> Vector:
    """One block of a layer's outputs."""
    product = integer_product(quantized, weights.weights, block)
    return product * load(weights.scales, block) + load(weights.biases, block)


@kernel
def _all_blocks(weights: Record, quantized: Floats, out: Floats) -> None:
    for block in range(len(weights.scales)):
        store_row(out, block, affine(weights, quantized, block))


@inline
def gru(gates: Record, recurrent: Record, quantized: Floats, memory: Floats) -> None:
    """Advance `memory` by the `quantized` inputs, as PyTorch's GRU does. It has at most `_GRU_BLOCKS` blocks."""
    width, work = memory.size, scratch(_GRU_WORK)
    for at in range(0, width, _TILE):
        quantize(work.before, at // _TILE, segment(memory, at, _TILE))
    _all_blocks(gates, quantized, work.given)
    _all_blocks(recurrent, work.before, work.recalled)
    for at in range(0, width, _TILE):
        reset = sigmoid(segment(work.given, at, _TILE) + segment(work.recalled, at, _TILE))
        keep = sigmoid(segment(work.given, width + at, _TILE) + segment(work.recalled, width + at, _TILE))
        candidate = segment(work.given, 2 * width + at, _TILE) + reset * segment(work.recalled, 2 * width + at, _TILE)
        candidate = 2 * sigmoid(2 * candidate) - 1
        store_segment(memory, at, candidate + keep * (segment(memory, at, _TILE) - candidate))

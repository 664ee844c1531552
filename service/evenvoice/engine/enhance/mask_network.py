"""The mask network, which turns a frame's input features into a gain for each fine band.

The spectrum is cut into slices of a few fine bands, and every slice goes through the same small layers.
What is learned of a harmonic at one frequency therefore serves at all, and few weights are needed:

    x = relu(embed(the spectral features of the slice and its neighbours) + linear(the scalar features))
    x = mix(x)                   mix(x) = x + relu(within(across(x)))
    x = x + relu(recall(LSTM(x)))
    gain = sigmoid(output(mix(mix(x))))

`across` blends each unit over the slices, and `within` blends each slice's units. Only the LSTM looks back in
time. `trainer.mask_network` is the same network in PyTorch.
"""

from typing import Protocol

import numpy as np

from evenvoice.engine.compiled.integers import store_rounded, twin_products
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, rough_tanh, weigh_rows
from evenvoice.engine.compiled.records import Arrays, Floats, Integers, Record, field, floats, layout, record
from evenvoice.engine.compiled.simd import Vector, load, low_half, maximum, segment, store_row
from evenvoice.engine.enhance.input_features import SCALARS, SPECTRAL
from evenvoice.engine.model.file import SHIPPED, read_arrays
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS

FORMAT = "evenvoice-refiner"
VERSION = 1
SLICES = 16
WIDTH = 64  # Units of each slice.
LSTM_WIDTH = 32
MIXES = 3  # One before the LSTM, and the rest after it.
SLICE_BANDS = FINE_BANDS // SLICES  # The fine bands that a slice answers for.
SEEN_BANDS = 2 * SLICE_BANDS  # The fine bands that it sees.
STRIDE = 2  # Frames that one step answers for. The look-ahead reaches past both, and the cost is halved.
_MAX_CELL = 20.0  # An LSTM's cell saturates long before this. Unbounded, it could take as long to empty as to fill.
# The dense layers compute in int16, in which an input or a weight of 1 has these values.
_INPUT_SCALE = 512.0
_WEIGHT_SCALE = 2048.0
_PRODUCT_UNIT = 1 / (_INPUT_SCALE * _WEIGHT_SCALE)
_MAX_INPUT = 63.0  # A larger input would not fit an int16.
_GROUP = SLICE_BANDS // 2  # Fine bands whose features lie together, so that each slice's inputs are contiguous.
_LSTM_INPUTS = WIDTH + LSTM_WIDTH  # A slice's x, and then the LSTM's last output.
_LSTM_PARTS = _LSTM_INPUTS // LSTM_WIDTH  # A slice's LSTM inputs are written in this many equal parts.
_RECALL_BIAS = 1  # The block of `biases` for the recall. The embedding's is 0.
_FIRST_MIX_BIAS = 2


def _matrices(count: int, inputs: int, outputs: int) -> np.dtype:
    """`count` int16 matrices. The weights of each two inputs lie together, as `twin_products` takes them."""
    return np.dtype((np.int16, (count, inputs // 2, outputs, 2)))


NETWORK = layout(
    embed=_matrices(1, SEEN_BANDS * SPECTRAL, WIDTH),
    within=_matrices(MIXES, WIDTH, WIDTH),
    gates=_matrices(2, _LSTM_INPUTS, 2 * LSTM_WIDTH),
    recall=_matrices(1, LSTM_WIDTH, WIDTH),
    output=_matrices(1, WIDTH, STRIDE * SLICE_BANDS),
    scalars=floats(SCALARS, WIDTH),
    across=floats(MIXES * SLICES // 2 * SLICES, WIDTH),  # Two slices' weights share a float, to stay in the cache.
    biases=floats((_FIRST_MIX_BIAS + MIXES) * SLICES, WIDTH),  # The embedding's, the recall's and each mix's.
    gate_biases=floats(2, 2 * LSTM_WIDTH),
    output_biases=floats(SLICES, STRIDE * SLICE_BANDS),
)


class NetworkInputs(Protocol):
    spectral: Floats
    scalars: Floats


@record
class MaskWork:
    lstm_inputs: Integers = field(np.int16, SLICES, _LSTM_INPUTS)
    cell: Floats = floats(SLICES, LSTM_WIDTH)  # With the last outputs in `lstm_inputs`, this is the LSTM's memory.
    rounded: Integers = field(np.int16, SPECTRAL, FINE_BANDS)
    grouped: Integers = field(np.int16, FINE_BANDS // _GROUP + 2, SPECTRAL, _GROUP)  # With zeros past both ends.
    x: Floats = floats(SLICES, WIDTH)
    quantized: Integers = field(np.int16, SLICES, WIDTH)
    gates: Floats = floats(4, 2 * LSTM_WIDTH)  # The LSTM's four gates, for each of two slices.
    answers: Floats = floats(SLICES, STRIDE * SLICE_BANDS)
    logits: Floats = floats(STRIDE, FINE_BANDS)  # The second row waits for the next frame.


def shipped(name: str) -> Arrays:
    return read_arrays(SHIPPED / f"{name}.npz", FORMAT, VERSION, "Install evenvoice again.")[1]


def _as_bfloat16_pairs(across: Floats) -> Floats:
    """Pack an even slice's weights into the floats' high halves, and the next slice's into their low halves.

    A kernel reads the even weight as the whole float, so its high half is rounded with the low half in place.
    """
    half_unit = 0x8000  # Half of a bfloat16's last place.
    bits = (across + 1e-20).view(np.uint32)  # The bits of an exact 0 could round down to a NaN's.
    even, odd = bits.reshape(-1, 2, SLICES, WIDTH).swapaxes(0, 1)
    low = (odd + half_unit) >> 16
    high = (even + half_unit - low) & 0xFFFF0000
    return (high | low).view(np.float32)


def prepare(network: Record, arrays: Arrays) -> None:
    """`arrays` holds each matrix as (inputs, outputs). The LSTM's gates are in PyTorch's order.

    The candidate's weights come doubled, since its tanh(x) is computed as 2 sigmoid(2 x) - 1.
    """
    given = {name: values.astype(np.float32) for name, values in arrays.items()}
    given["embed"] = given["embed"].reshape(-1, _GROUP, SPECTRAL, WIDTH).swapaxes(1, 2)
    given["scalars"] = given["facts"]  # The name in the file.
    given["gates"] = given["gates"].reshape(-1, _LSTM_INPUTS, 2, 2 * LSTM_WIDTH).swapaxes(1, 2)
    given["across"] = _as_bfloat16_pairs(given["across"])
    for name in network.dtype.names or ():
        if network[name].dtype == np.int16:
            count, _, outputs, _ = network[name].shape
            whole = np.rint(_WEIGHT_SCALE * given[name]).clip(-(2**15), 2**15 - 1)
            network[name] = whole.reshape(count, -1, 2, outputs).swapaxes(2, 3)
        else:
            network[name] = given[name].reshape(network[name].shape)


@inline
def _quantize(inputs: Integers, row: int, values: Vector) -> None:
    store_rounded(inputs, row, _INPUT_SCALE * clip(values, -_MAX_INPUT, _MAX_INPUT))


@inline
def _affine(inputs: Integers, start: int, spacing: int, weights: Integers, block: int, a: Vector, b: Vector) -> Vector:
    """A layer's outputs for two slices, whose inputs are `spacing` apart and whose biases are `a` and `b`."""
    first, second = twin_products(inputs, start, start + spacing, weights, block)
    return a + first * _PRODUCT_UNIT, b + second * _PRODUCT_UNIT


@inline
def _add_layer(
    network: Record,
    work: MaskWork,
    inputs: Integers,
    start: int,
    spacing: int,
    weights: Integers,
    block: int,
    bias: int,
) -> None:
    """x += relu(layer(inputs))."""
    for s in range(0, SLICES, 2):
        a, b = load(network.biases, bias * SLICES + s), load(network.biases, bias * SLICES + s + 1)
        a, b = _affine(inputs, start + s * spacing, spacing, weights, block, a, b)
        store_row(work.x, s, load(work.x, s) + maximum(a, 0))
        store_row(work.x, s + 1, load(work.x, s + 1) + maximum(b, 0))


@kernel
def _embed(network: Record, work: MaskWork, features: NetworkInputs) -> None:
    for row in range(SPECTRAL):
        _quantize(work.rounded, row, load(features.spectral, row))
    for group in range(FINE_BANDS // _GROUP):
        for row in range(SPECTRAL):
            for band in range(_GROUP):
                work.grouped[group + 1, row, band] = work.rounded[row, group * _GROUP + band]
    bias = weigh_rows(features.scalars, network.scalars, SCALARS)
    spacing = SLICE_BANDS * SPECTRAL
    for s in range(0, SLICES, 2):
        a, b = bias + load(network.biases, s), bias + load(network.biases, s + 1)
        a, b = _affine(work.grouped, s * spacing, spacing, network.embed, 0, a, b)
        store_row(work.x, s, maximum(a, 0))
        store_row(work.x, s + 1, maximum(b, 0))


@kernel
def _mix(network: Record, work: MaskWork, n: int) -> None:
    for s in range(0, SLICES, 2):
        a = b = 0 * load(work.x)
        for other in range(SLICES):
            x = load(work.x, other)
            weights = load(network.across, (n * SLICES + s) // 2 * SLICES + other)
            a, b = a + x * weights, b + x * low_half(weights)
        _quantize(work.quantized, s, a)
        _quantize(work.quantized, s + 1, b)
    _add_layer(network, work, work.quantized, 0, WIDTH, network.within, n, _FIRST_MIX_BIAS + n)


@inline
def _update_cell(work: MaskWork, s: int) -> None:
    at = s % 2 * 4 * LSTM_WIDTH
    input_gate = segment(work.gates, at, LSTM_WIDTH)
    forget_gate = segment(work.gates, at + LSTM_WIDTH, LSTM_WIDTH)
    candidate = 2 * segment(work.gates, at + 2 * LSTM_WIDTH, LSTM_WIDTH) - 1
    output_gate = segment(work.gates, at + 3 * LSTM_WIDTH, LSTM_WIDTH)
    cell = clip(forget_gate * load(work.cell, s) + input_gate * candidate, -_MAX_CELL, _MAX_CELL)
    store_row(work.cell, s, cell)
    _quantize(work.lstm_inputs, _LSTM_PARTS * s + 2, output_gate * rough_tanh(cell))


@kernel
def encode(network: Record, work: MaskWork, features: NetworkInputs) -> None:
    """Set `work.x` by the layers up to the LSTM's."""
    _embed(network, work, features)
    _mix(network, work, 0)
    for s in range(SLICES):
        _quantize(work.lstm_inputs, _LSTM_PARTS * s, segment(work.x, s * WIDTH, LSTM_WIDTH))
        _quantize(work.lstm_inputs, _LSTM_PARTS * s + 1, segment(work.x, s * WIDTH + LSTM_WIDTH, LSTM_WIDTH))
    for s in range(0, SLICES, 2):
        for half in range(2):
            bias = load(network.gate_biases, half)
            a, b = _affine(work.lstm_inputs, s * _LSTM_INPUTS, _LSTM_INPUTS, network.gates, half, bias, bias)
            store_row(work.gates, half, 0.5 + 0.5 * rough_tanh(0.5 * a))
            store_row(work.gates, 2 + half, 0.5 + 0.5 * rough_tanh(0.5 * b))
        _update_cell(work, s)
        _update_cell(work, s + 1)
    _add_layer(network, work, work.lstm_inputs, WIDTH, _LSTM_INPUTS, network.recall, 0, _RECALL_BIAS)


@kernel
def decode(network: Record, work: MaskWork) -> None:
    """Set `work.logits`, for this frame and the next."""
    for n in range(1, MIXES):
        _mix(network, work, n)
    for s in range(SLICES):
        _quantize(work.quantized, s, load(work.x, s))
    for s in range(0, SLICES, 2):
        a, b = load(network.output_biases, s), load(network.output_biases, s + 1)
        a, b = _affine(work.quantized, s * WIDTH, WIDTH, network.output, 0, a, b)
        store_row(work.answers, s, a)
        store_row(work.answers, s + 1, b)
    for s in range(SLICES):
        for frame in range(STRIDE):
            for band in range(SLICE_BANDS):
                work.logits[frame, s * SLICE_BANDS + band] = work.answers[s, frame * SLICE_BANDS + band]

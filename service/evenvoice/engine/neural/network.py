"""The refiner's network, which turns a frame's evidence into a gain for each point.

The spectrum is cut into slices of a few points, and every slice goes through the same small layers.
What is learned of a harmonic at one frequency therefore serves at all, and few weights are needed:

    x = relu(embed(the slice's points and its neighbours') + facts)
    x = mix(x)                   mix(x) = x + relu(within(across(x)))
    x = x + relu(recall(LSTM(x)))
    gain = sigmoid(output(mix(mix(x))))

`across` blends each unit over the slices, `within` each slice's units, and only the LSTM looks back in
time. `evenvoice.training.refiner.network` is the same network in PyTorch.
"""

from collections.abc import Mapping

import numpy as np

from evenvoice.engine.compiled.integers import store_rounded, twin_products
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, rough_tanh, weigh_rows
from evenvoice.engine.compiled.records import Floats, Record, floats, layout
from evenvoice.engine.compiled.simd import Vector, load, low_half, maximum, segment, store_row
from evenvoice.engine.estimate import POINTS
from evenvoice.engine.model.file import SHIPPED, read_arrays
from evenvoice.engine.neural.evidence import CURVES, FACTS

FORMAT, VERSION = "evenvoice-refiner", 1
SLICES, WIDTH, MEMORY, MIXES = 16, 64, 32, 3
OWN = POINTS // SLICES
SEEN = 2 * OWN
"""The points that a slice answers for, and those that it sees."""
STRIDE = 2
"""Frames that one run answers for. The evidence reaches past both, and the cost is halved."""
_FULLEST = 20.0
"""An LSTM's cell saturates long before this. Unbounded, it could take as long to empty as it took to fill."""
_STEPS, _WEIGHT_STEPS, _LIMIT = 512.0, 2048.0, 63.0
"""The dense layers work in int16: its steps per unit of input and of weight, and the largest input."""
_RUN = OWN // 2
"""Points that lie together among the inputs. Each slice's then follow on from each other."""
_MATRICES = {
    "embed": (1, SEEN * CURVES, WIDTH),
    "within": (MIXES, WIDTH, WIDTH),
    "gates": (2, WIDTH + MEMORY, 2 * MEMORY),
    "recall": (1, MEMORY, WIDTH),
    "output": (1, WIDTH, STRIDE * OWN),
}
"""Blocks, inputs and outputs."""

NETWORK = layout(
    **{name: np.dtype((np.int16, (blocks, n // 2, lanes, 2))) for name, (blocks, n, lanes) in _MATRICES.items()},
    facts=floats(FACTS, WIDTH),
    across=floats(MIXES * SLICES // 2 * SLICES, WIDTH),  # Two slices' weights share a float, to stay in the cache.
    biases=floats((2 + MIXES) * SLICES, WIDTH),
    gate_biases=floats(2, 2 * MEMORY),
    output_biases=floats(SLICES, STRIDE * OWN),
)
MEMORIES = layout(
    inputs=np.dtype((np.int16, (SLICES, WIDTH + MEMORY))),  # The LSTM's: each slice's x, and then its last output.
    cell=floats(SLICES, MEMORY),
)
WORK = layout(
    rounded=np.dtype((np.int16, (CURVES, POINTS))),
    evidence=np.dtype((np.int16, (POINTS // _RUN + 2, CURVES, _RUN))),  # With zeros past both ends.
    x=floats(SLICES, WIDTH),
    staged=np.dtype((np.int16, (SLICES, WIDTH))),
    gates=floats(4, 2 * MEMORY),
    answers=floats(SLICES, STRIDE * OWN),
    logits=floats(STRIDE, POINTS),
)


def shipped(name: str) -> Mapping[str, Floats]:
    return read_arrays(SHIPPED / f"{name}.npz", FORMAT, VERSION, "Install evenvoice again.")[1]


def prepare(network: Record, arrays: Mapping[str, Floats]) -> None:
    """`arrays` holds each matrix as (inputs, outputs). The LSTM's gates are ready for a sigmoid, in PyTorch's order."""
    given = {name: values.astype(np.float32) for name, values in arrays.items()}
    given["embed"] = given["embed"].reshape(-1, _RUN, CURVES, WIDTH).swapaxes(1, 2)
    given["gates"] = given["gates"].reshape(-1, 2, 2 * MEMORY).swapaxes(0, 1)
    # No weight is left at 0, whose bits could round down to a NaN's.
    even, odd = (given["across"] + 1e-20).view(np.uint32).reshape(-1, 2, SLICES, WIDTH).swapaxes(0, 1)
    low = (odd + 0x8000) >> 16
    given["across"] = ((even + 0x8000 - low) & 0xFFFF0000 | low).view(np.float32)  # Each the nearest.
    for name in NETWORK.names or ():
        if name in _MATRICES:
            blocks, _, lanes = _MATRICES[name]
            network[name] = np.rint(_WEIGHT_STEPS * given[name]).reshape(blocks, -1, 2, lanes).swapaxes(2, 3)
        else:
            network[name] = given[name].reshape(network[name].shape)


@inline
def _stage(inputs: Floats, row: int, values: Vector) -> None:
    store_rounded(inputs, row, _STEPS * clip(values, -_LIMIT, _LIMIT))


@inline
def _affine(inputs: Floats, start: int, step: int, weights: Floats, block: int, a: Vector, b: Vector) -> Vector:
    """A layer's outputs for two slices, whose inputs are `step` apart and whose biases are `a` and `b`."""
    first, second = twin_products(inputs, start, start + step, weights, block)
    return a + first * (1 / (_STEPS * _WEIGHT_STEPS)), b + second * (1 / (_STEPS * _WEIGHT_STEPS))


@inline
def _add_layer(
    network: Record, work: Record, inputs: Floats, start: int, step: int, weights: Floats, block: int, bias: int
) -> None:
    """x += relu(layer(inputs))."""
    for s in range(0, SLICES, 2):
        a, b = load(network.biases, bias * SLICES + s), load(network.biases, bias * SLICES + s + 1)
        a, b = _affine(inputs, start + s * step, step, weights, block, a, b)
        store_row(work.x, s, load(work.x, s) + maximum(a, 0))
        store_row(work.x, s + 1, load(work.x, s + 1) + maximum(b, 0))


@kernel
def _embed(network: Record, work: Record, evidence: Record) -> None:
    for curve in range(CURVES):
        _stage(work.rounded, curve, load(evidence.curves, curve))
    for run in range(POINTS // _RUN):
        for curve in range(CURVES):
            for point in range(_RUN):
                work.evidence[run + 1, curve, point] = work.rounded[curve, run * _RUN + point]
    facts, step = weigh_rows(evidence.facts, network.facts, FACTS), OWN * CURVES
    for s in range(0, SLICES, 2):
        a, b = facts + load(network.biases, s), facts + load(network.biases, s + 1)
        a, b = _affine(work.evidence, s * step, step, network.embed, 0, a, b)
        store_row(work.x, s, maximum(a, 0))
        store_row(work.x, s + 1, maximum(b, 0))


@kernel
def _mix(network: Record, work: Record, n: int) -> None:
    for s in range(0, SLICES, 2):
        a = b = 0 * load(work.x)
        for other in range(SLICES):
            x, weights = load(work.x, other), load(network.across, (n * SLICES + s) // 2 * SLICES + other)
            a, b = a + x * weights, b + x * low_half(weights)
        _stage(work.staged, s, a)
        _stage(work.staged, s + 1, b)
    _add_layer(network, work, work.staged, 0, WIDTH, network.within, n, 2 + n)


@inline
def _update_cell(work: Record, memories: Record, s: int) -> None:
    at = s % 2 * 4 * MEMORY
    let_in, keep = segment(work.gates, at, MEMORY), segment(work.gates, at + MEMORY, MEMORY)
    candidate, let_out = segment(work.gates, at + 2 * MEMORY, MEMORY), segment(work.gates, at + 3 * MEMORY, MEMORY)
    cell = clip(keep * load(memories.cell, s) + let_in * (2 * candidate - 1), -_FULLEST, _FULLEST)
    store_row(memories.cell, s, cell)
    _stage(memories.inputs, 3 * s + 2, let_out * rough_tanh(cell))


@kernel
def _remember(network: Record, work: Record, memories: Record) -> None:
    step = WIDTH + MEMORY
    for s in range(SLICES):
        _stage(memories.inputs, 3 * s, segment(work.x, s * WIDTH, MEMORY))
        _stage(memories.inputs, 3 * s + 1, segment(work.x, s * WIDTH + MEMORY, MEMORY))
    for s in range(0, SLICES, 2):
        for half in range(2):
            bias = load(network.gate_biases, half)
            a, b = _affine(memories.inputs, s * step, step, network.gates, half, bias, bias)
            store_row(work.gates, half, 0.5 + 0.5 * rough_tanh(0.5 * a))
            store_row(work.gates, 2 + half, 0.5 + 0.5 * rough_tanh(0.5 * b))
        _update_cell(work, memories, s)
        _update_cell(work, memories, s + 1)
    _add_layer(network, work, memories.inputs, WIDTH, step, network.recall, 0, 1)


@inline
def encode(network: Record, work: Record, memories: Record, evidence: Record) -> None:
    """Set `work.x` by the layers up to the LSTM's."""
    _embed(network, work, evidence)
    _mix(network, work, 0)
    _remember(network, work, memories)


@kernel
def decode(network: Record, work: Record) -> None:
    """Set `work.logits`, for this frame and the next."""
    for n in range(1, MIXES):
        _mix(network, work, n)
    for s in range(SLICES):
        _stage(work.staged, s, load(work.x, s))
    for s in range(0, SLICES, 2):
        a, b = load(network.output_biases, s), load(network.output_biases, s + 1)
        a, b = _affine(work.staged, s * WIDTH, WIDTH, network.output, 0, a, b)
        store_row(work.answers, s, a)
        store_row(work.answers, s + 1, b)
    for s in range(SLICES):
        for frame in range(STRIDE):
            for point in range(OWN):
                work.logits[frame, s * OWN + point] = work.answers[s, frame * OWN + point]

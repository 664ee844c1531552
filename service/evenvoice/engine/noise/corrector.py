"""A small recurrent network that corrects VTS's gain, and tells speech from noise.

VTS models the noise as one Gaussian and sees one frame. The network also sees each band's
periodicity, remembers the past, and answers for the frame `LOOK_AHEAD` frames ago:

    e[t] = relu(embed(inputs[t]))
    h[t] = GRU(e[t], h[t - 1])
    correction[t - L], speech[t - L] = output(relu(combine(h[t], h[t - L], e[t - L])))

Weights are int8 with a scale per output, and inputs are rounded to int16, so the whole network
stays in a core's cache. `evenvoice.training.network` is the same network in NumPy.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.integers import integer_product, store_rounded
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, sigmoid
from evenvoice.engine.compiled.records import BANDS, Floats, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, join, load, maximum, store, store_row

LOOK_AHEAD = 4
"""Frames. With one more the hold would be the 50 ms that the processor promises, with nothing to spare."""
INPUTS, WIDTH = 8 * BANDS, 128
LEVEL_LANE, TALK_LANE, VOICE_LANE = range(BANDS - 3, BANDS)
"""The last outputs; those before them correct the bands. They are the level of the speaker's speech over
the tracker's channel, the logit that someone is talking, and the logit that this very frame holds their voice."""
SHAPES = {
    "embed": (INPUTS, WIDTH),
    "gates": (WIDTH, 3 * WIDTH),
    "recurrent": (WIDTH, 3 * WIDTH),
    "combine": (3 * WIDTH, WIDTH),
    "output": (WIDTH, BANDS),
}
_INPUT_LIMIT = 31.0
_STEPS = 1024.0
"""Integer steps per unit of input. 384 inputs at the limit times the largest weight still fit an int32."""
_NEPERS = 1 / 3
"""Brings log energies to about unit spread."""
_DOUBTFUL, _SURE = 0.4, 0.8
"""Probabilities of talk. Below the first no frame counts as voice, so an hour of music teaches nothing."""
RING = LOOK_AHEAD + 1


def _layer(inputs: int, outputs: int) -> np.dtype[Any]:
    lanes = min(outputs, WIDTH)
    blocks = outputs // lanes
    weights = np.dtype((np.int8, (blocks, inputs // 2, lanes, 2)))
    return layout(weights=weights, scales=floats(blocks, lanes), biases=floats(blocks, lanes))


NETWORK = layout(**{name: _layer(*shape) for name, shape in SHAPES.items()})
CORRECTOR = layout(
    inputs=floats(2, INPUTS // 2),
    staged=np.dtype((np.int16, (3, WIDTH))),
    embedded=floats(RING, WIDTH),
    hidden=floats(RING, WIDTH),
    newest=integers(),
    correction=floats(BANDS),
    level=floats(),
    talk=floats(),
    voice=floats(),
)


def prepare(network: Record, arrays: Mapping[str, NDArray[Any]]) -> None:
    """`arrays` holds each layer's `_weights` (inputs, outputs) in int8, and its `_scales` and `_biases`."""
    for name in SHAPES:
        layer = network[name]
        blocks, pairs, lanes, _ = layer.weights.shape
        layer.weights = arrays[f"{name}_weights"].reshape(pairs, 2, blocks, lanes).transpose(2, 0, 3, 1)
        layer.scales = arrays[f"{name}_scales"].reshape(blocks, lanes) / _STEPS
        layer.biases = arrays[f"{name}_biases"].reshape(blocks, lanes)


@kernel
def describe(inputs: Floats, frame: Record, learned: Record, tracker: Record, used: Floats) -> None:
    """Set the first half of the network's inputs. None depends on the recording's level."""
    y, scale = load(frame.log_mel), _NEPERS * load(used)
    levels = join(scale * (y - load(learned.noise)), scale * (y - load(learned.channel)))
    store(inputs, join(levels, join(scale * load(tracker.gain), 2 * load(frame.periodicity))))
    # The last lanes of the last vector are padding in every preset.
    inputs[0, -1], inputs[0, -2], inputs[0, -3] = 2 * tracker.speech - 1, 10 * frame.voicing, frame.period


@kernel
def describe_room(inputs: Floats, frame: Record, room: Record, echo: Record, used: Floats) -> None:
    """Set the second half: what lingers in the frame, and how it lies within each band."""
    levels = join(_NEPERS * (load(frame.log_mel) - load(echo.late) - 2 * load(used)), 0.7 * load(room.strength))
    textures = join(load(used) * (5 * load(echo.likeness) - 4), load(used) * (1.5 * load(frame.flatness) + 1))
    store_row(inputs, 1, join(levels, textures))


@inline
def _stage(corrector: Record, row: int, values: Vector) -> None:
    store_rounded(corrector.staged, row, _STEPS * clip(values, -_INPUT_LIMIT, _INPUT_LIMIT))


@inline
def _affine(layer: Record, corrector: Record, block: int) -> Vector:
    """One block of a layer's outputs, for the staged inputs."""
    product = integer_product(corrector.staged, layer.weights, block)
    return product * load(layer.scales, block) + load(layer.biases, block)


@kernel
def advance(network: Record, corrector: Record, memory: Floats) -> None:
    """Take in `corrector.inputs`, and update the GRU's `memory`."""
    _stage(corrector, 0, load(corrector.inputs, 0))
    _stage(corrector, 1, load(corrector.inputs, 1))
    embedded = maximum(_affine(network.embed, corrector, 0), 0)
    _stage(corrector, 0, embedded)
    reset, keep = _affine(network.gates, corrector, 0), _affine(network.gates, corrector, 1)
    candidate = _affine(network.gates, corrector, 2)
    _stage(corrector, 0, load(memory))
    reset = sigmoid(reset + _affine(network.recurrent, corrector, 0))
    keep = sigmoid(keep + _affine(network.recurrent, corrector, 1))
    candidate = 2 * sigmoid(2 * (candidate + reset * _affine(network.recurrent, corrector, 2))) - 1
    store(memory, candidate + keep * (load(memory) - candidate))
    corrector.newest = (corrector.newest + 1) % RING
    store_row(corrector.embedded, corrector.newest, embedded)
    store_row(corrector.hidden, corrector.newest, load(memory))


@kernel
def answer(network: Record, corrector: Record, age: int) -> None:
    """Set `corrector.correction`, `level`, `talk` and `voice` for the frame `age` frames before the newest."""
    then = (corrector.newest + RING - age) % RING
    _stage(corrector, 0, load(corrector.hidden, corrector.newest))
    _stage(corrector, 1, load(corrector.hidden, then))
    _stage(corrector, 2, load(corrector.embedded, then))
    _stage(corrector, 0, maximum(_affine(network.combine, corrector, 0), 0))
    store(corrector.correction, _affine(network.output, corrector, 0))
    corrector.level = corrector.correction[LEVEL_LANE]
    corrector.talk = 1 / (1 + np.exp(min(-corrector.correction[TALK_LANE], np.float32(30))))
    sure = min(max((corrector.talk - _DOUBTFUL) / (_SURE - _DOUBTFUL), 0.0), 1.0)
    corrector.voice = sure / (1 + np.exp(min(-corrector.correction[VOICE_LANE], np.float32(30))))

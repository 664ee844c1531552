"""A small recurrent network that corrects VTS's gain, and tells speech from noise.

VTS models the noise as one Gaussian and sees one frame. The network also sees each band's
periodicity, remembers the past, and answers for the frame `LOOK_AHEAD` frames ago:

    e[t] = relu(embed(inputs[t]))
    h[t] = GRU(e[t], h[t - 1])
    correction[t - L], speech[t - L] = output(relu(combine(h[t], h[t - L], e[t - L])))

`evenvoice.training.network` is the same network in NumPy.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled import dense
from evenvoice.engine.compiled.dense import affine, stage
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import BANDS, Floats, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import join, load, maximum, store, store_row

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
_NEPERS = 1 / 3
"""Brings log energies to about unit spread."""
_DOUBTFUL, _SURE = 0.4, 0.8
"""Probabilities of talk. Below the first no frame counts as voice, so an hour of music teaches nothing."""
RING = LOOK_AHEAD + 1

NETWORK = layout(**{name: dense.layer(*shape) for name, shape in SHAPES.items()})
CORRECTOR = layout(
    inputs=floats(2, INPUTS // 2),
    staged=dense.staging(3),
    before=dense.staging(1),
    embedded=floats(RING, WIDTH),
    hidden=floats(RING, WIDTH),
    newest=integers(),
    correction=floats(BANDS),
    level=floats(),
    talk=floats(),
    voice=floats(),
)


def prepare(network: Record, arrays: Mapping[str, NDArray[Any]]) -> None:
    for name in SHAPES:
        dense.prepare(network[name], arrays, name)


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


@kernel
def advance(network: Record, corrector: Record, memory: Floats) -> None:
    """Take in `corrector.inputs`, and update the GRU's `memory`."""
    stage(corrector.staged, 0, load(corrector.inputs, 0))
    stage(corrector.staged, 1, load(corrector.inputs, 1))
    embedded = maximum(affine(network.embed, corrector.staged, 0), 0)
    stage(corrector.staged, 0, embedded)
    dense.gru(network.gates, network.recurrent, corrector.staged, corrector.before, memory, 1)
    corrector.newest = (corrector.newest + 1) % RING
    store_row(corrector.embedded, corrector.newest, embedded)
    store_row(corrector.hidden, corrector.newest, load(memory))


@kernel
def answer(network: Record, corrector: Record, age: int) -> None:
    """Set `corrector.correction`, `level`, `talk` and `voice` for the frame `age` frames before the newest."""
    then = (corrector.newest + RING - age) % RING
    stage(corrector.staged, 0, load(corrector.hidden, corrector.newest))
    stage(corrector.staged, 1, load(corrector.hidden, then))
    stage(corrector.staged, 2, load(corrector.embedded, then))
    stage(corrector.staged, 0, maximum(affine(network.combine, corrector.staged, 0), 0))
    store(corrector.correction, affine(network.output, corrector.staged, 0))
    corrector.level = corrector.correction[LEVEL_LANE]
    corrector.talk = 1 / (1 + np.exp(min(-corrector.correction[TALK_LANE], np.float32(30))))
    sure = min(max((corrector.talk - _DOUBTFUL) / (_SURE - _DOUBTFUL), 0.0), 1.0)
    corrector.voice = sure / (1 + np.exp(min(-corrector.correction[VOICE_LANE], np.float32(30))))

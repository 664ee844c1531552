"""The band-gain network: a small recurrent network that corrects VTS's gain, and tells speech from noise.

VTS models the noise as one Gaussian and sees one frame. The network also sees each band's
periodicity, remembers the past, and answers for the frame `LOOK_AHEAD` frames ago:

    e[t] = relu(embed(inputs[t]))
    h[t] = GRU(e[t], h[t - 1])
    correction[t - L], speech[t - L] = output(relu(combine(h[t], h[t - L], e[t - L])))

`evenvoice.training.classic.gain_network` is the same network in NumPy.
"""

from typing import Any

import numpy as np

from evenvoice.engine.compiled import dense
from evenvoice.engine.compiled.dense import affine, quantize
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import ramp
from evenvoice.engine.compiled.records import BANDS, Arrays, Floats, Record, floats, layout, record, scratch
from evenvoice.engine.compiled.simd import load, maximum, store, store_row
from evenvoice.engine.estimate import RING

INPUTS = 8 * BANDS
WIDTH = 128
# The last outputs. Those before them correct the bands.
LEVEL_LANE = BANDS - 3  # The level of the speaker's speech over the tracker's channel, in log power.
SPEECH_LANE = BANDS - 2  # The logit that someone is talking.
FRAME_SPEECH_LANE = BANDS - 1  # The logit that this very frame holds their voice.
SHAPES = {
    "embed": (INPUTS, WIDTH),
    "gates": (WIDTH, 3 * WIDTH),
    "recurrent": (WIDTH, 3 * WIDTH),
    "combine": (3 * WIDTH, WIDTH),
    "output": (WIDTH, BANDS),
}
_MAX_LOGIT = 30.0  # Keeps the exponential finite.
# A frame counts as speech only as the smoothed presence rises between these, so an hour of music teaches nothing.
_SPEECH_RANGE = (0.4, 0.8)

NETWORK = layout(**{name: dense.layer(*shape) for name, shape in SHAPES.items()})
_SCRATCH = layout(quantized=dense.quantized_rows(3))


@record
class GainWork:
    inputs: Floats = floats(2, INPUTS // 2)
    embedded: Floats = floats(RING, WIDTH)  # A ring of e[t].
    hidden: Floats = floats(RING, WIDTH)  # A ring of h[t].
    newest: int  # The rings' row for the latest frame.
    correction: Floats = floats(BANDS)
    level: float
    speech: float
    frame_speech: float


def prepare(network: Record, arrays: Arrays) -> None:
    for name in SHAPES:
        dense.prepare(network[name], arrays, name)


@kernel
def advance(network: Record, work: GainWork, memory: Floats) -> None:
    """Take in `work.inputs`, and update the GRU's `memory`."""
    quantized = scratch(_SCRATCH).quantized
    quantize(quantized, 0, load(work.inputs, 0))
    quantize(quantized, 1, load(work.inputs, 1))
    embedded = maximum(affine(network.embed, quantized, 0), 0)
    quantize(quantized, 0, embedded)
    dense.gru(network.gates, network.recurrent, quantized, memory)
    work.newest = (work.newest + 1) % RING
    store_row(work.embedded, work.newest, embedded)
    store_row(work.hidden, work.newest, load(memory))


@inline
def _one_plus_odds_against(logit: Any) -> float:
    """1 / sigmoid(`logit`)."""
    return float(1 + np.exp(min(-logit, np.float32(_MAX_LOGIT))))


@kernel
def predict(network: Record, work: GainWork, age: int) -> None:
    """Set `work.correction`, `level`, `speech` and `frame_speech` for the frame `age` frames before the newest."""
    quantized = scratch(_SCRATCH).quantized
    then = (work.newest + RING - age) % RING
    quantize(quantized, 0, load(work.hidden, work.newest))
    quantize(quantized, 1, load(work.hidden, then))
    quantize(quantized, 2, load(work.embedded, then))
    quantize(quantized, 0, maximum(affine(network.combine, quantized, 0), 0))
    store(work.correction, affine(network.output, quantized, 0))
    work.level = work.correction[LEVEL_LANE]
    work.speech = 1 / _one_plus_odds_against(work.correction[SPEECH_LANE])
    sure = ramp(work.speech, _SPEECH_RANGE)
    work.frame_speech = sure / _one_plus_odds_against(work.correction[FRAME_SPEECH_LANE])

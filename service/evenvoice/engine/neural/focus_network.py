"""The focus network, which tells the talker from other voices, at each point of the spectrum and in the whole frame.

It is the refiner's network (`network.py`) with weights of its own, and with two GRUs that see the whole spectrum:

    voiceprint, drr = linear(GRU(relu(linear(the spectrum's shape and texture, the pitch))))
    x = encode(curves)                                     for each slice
    decision = relu(linear(GRU(relu(linear(pool(x), facts)))))
    talker, bystander = linear(decision)
    mask = sigmoid(decode(x + linear(decision)))           for each slice

The first GRU says who speaks and from how far, as a direct-to-reverberant ratio. It is not shown the level, which it
would take for distance. The facts compare its answers with the profiles'. The two verdicts are the logit that whoever
speaks is the talker, and the logit that a bystander is present. The mask is made for the case that one is.
`evenvoice.training.refiner.focus_network` is the same network in PyTorch.
"""

import math
from collections.abc import Mapping

from evenvoice.engine.compiled import dense
from evenvoice.engine.compiled.dense import LANES, affine, stage
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import weigh_rows
from evenvoice.engine.compiled.records import Floats, Record, floats, layout
from evenvoice.engine.compiled.simd import Vector, load, maximum, segment, store, store_row, total
from evenvoice.engine.estimate import POINTS
from evenvoice.engine.neural import network
from evenvoice.engine.neural.network import SLICES, WIDTH
from evenvoice.engine.neural.profiles import VOICEPRINT

OWN_FACTS = 16  # Numbers that describe the frame alone.
TEXTURES = 16  # Numbers that tell direct sound from reverberation.
ALL_FACTS = 32  # The own facts, and those that compare the frame with the profiles.
VOICE_WIDTH = LANES
SCENE_WIDTH = 2 * LANES
DECISION_WIDTH = LANES
VERDICTS = 2
POOLED = 16  # Numbers that each slice passes to the second GRU.

_SCENE_BLOCKS = SCENE_WIDTH // LANES
_LAYERS = {
    "voice_input": (POINTS + OWN_FACTS + TEXTURES, VOICE_WIDTH),
    "voice_gates": (VOICE_WIDTH, 3 * VOICE_WIDTH),
    "voice_recurrent": (VOICE_WIDTH, 3 * VOICE_WIDTH),
    "voiceprint": (VOICE_WIDTH, VOICEPRINT),
    "scene_input": (SLICES * POOLED + ALL_FACTS, SCENE_WIDTH),
    "scene_gates": (SCENE_WIDTH, 3 * SCENE_WIDTH),
    "scene_recurrent": (SCENE_WIDTH, 3 * SCENE_WIDTH),
    "decision": (SCENE_WIDTH, DECISION_WIDTH),
    "spread": (DECISION_WIDTH, SLICES * WIDTH),
}

NETWORK = layout(
    slices=network.NETWORK,
    pool=floats(WIDTH, POOLED),
    drr=floats(VOICE_WIDTH),
    drr_bias=floats(),
    verdicts=floats(VERDICTS, DECISION_WIDTH),
    verdict_biases=floats(VERDICTS),
    **{name: dense.layer(*shape) for name, shape in _LAYERS.items()},
)
WORK = layout(
    slices=network.WORK,
    memories=network.MEMORIES,
    voice=floats(VOICE_WIDTH),
    scene=floats(_SCENE_BLOCKS, LANES),
    # The inputs.
    shape=floats(POINTS),
    own_facts=floats(OWN_FACTS),
    textures=floats(TEXTURES),
    facts=floats(ALL_FACTS),
    # The outputs, beside the mask's logits in `slices`.
    voiceprint=floats(VOICEPRINT),
    talker=floats(),  # A probability, as is the next.
    bystander=floats(),
    drr=floats(),  # In bels.
    # Each input layer has its own rows, whose padding stays 0.
    voice_inputs=dense.staging(2),
    scene_inputs=dense.staging(3),
    staged=dense.staging(_SCENE_BLOCKS),
    before=dense.staging(_SCENE_BLOCKS),
    spread=floats(2 * WIDTH),
)


def prepare(weights: Record, arrays: Mapping[str, Floats]) -> None:
    network.prepare(weights.slices, arrays)
    weights.pool, weights.verdict_biases = arrays["pool"], arrays["verdicts_biases"]
    weights.verdicts = (arrays["verdicts_weights"] * arrays["verdicts_scales"]).T
    weights.drr, weights.drr_bias = arrays["drr_weights"][:, 0] * arrays["drr_scales"], arrays["drr_biases"][0]
    for name in _LAYERS:
        dense.prepare(weights[name], arrays, name)


@kernel
def identify(weights: Record, work: Record) -> None:
    """Set `work.voiceprint` and `drr` from `work.shape`, `own_facts` and `textures`."""
    stage(work.voice_inputs, 0, load(work.shape))
    stage(work.voice_inputs, POINTS // OWN_FACTS, load(work.own_facts))
    stage(work.voice_inputs, (POINTS + OWN_FACTS) // TEXTURES, load(work.textures))
    stage(work.staged, 0, maximum(affine(weights.voice_input, work.voice_inputs, 0), 0))
    dense.gru(weights.voice_gates, weights.voice_recurrent, work.staged, work.before, work.voice, 1)
    stage(work.staged, 0, load(work.voice))
    work.drr = total(load(work.voice) * load(weights.drr)) + weights.drr_bias
    voiceprint = affine(weights.voiceprint, work.staged, 0)
    store(work.voiceprint, voiceprint * (1 / math.sqrt(total(voiceprint * voiceprint) + 1e-12)))


@inline
def _verdict(weights: Record, decision: Vector, n: int) -> float:
    return total(decision * load(weights.verdicts, n)) + weights.verdict_biases[n]


@kernel
def decide(weights: Record, work: Record) -> None:
    """Between the slices' `encode` and `decode`: give the verdicts, and tell each slice what was decided."""
    x = work.slices.x
    for s in range(SLICES):
        stage(work.scene_inputs, s, weigh_rows(x[s], weights.pool, WIDTH))
    stage(work.scene_inputs, SLICES * POOLED // ALL_FACTS, load(work.facts))
    for n in range(_SCENE_BLOCKS):
        stage(work.staged, n, maximum(affine(weights.scene_input, work.scene_inputs, n), 0))
    dense.gru(weights.scene_gates, weights.scene_recurrent, work.staged, work.before, work.scene, _SCENE_BLOCKS)
    for n in range(_SCENE_BLOCKS):
        stage(work.staged, n, load(work.scene, n))
    decision = maximum(affine(weights.decision, work.staged, 0), 0)
    talker, bystander = _verdict(weights, decision, 0), _verdict(weights, decision, 1)
    work.talker, work.bystander = 0.5 + 0.5 * math.tanh(talker / 2), 0.5 + 0.5 * math.tanh(bystander / 2)
    stage(work.staged, 0, decision)
    for s in range(0, SLICES, 2):
        store(work.spread, affine(weights.spread, work.staged, s // 2))
        store_row(x, s, load(x, s) + segment(work.spread, 0, WIDTH))
        store_row(x, s + 1, load(x, s + 1) + segment(work.spread, WIDTH, WIDTH))

"""The focus network, which tells the talker from other voices, in each fine band and in the whole frame.

It has the mask network's layers, with weights of its own, and two GRUs that see the whole spectrum:

    voiceprint, drr = linear(GRU(two dense layers(the spectrum's shape and texture, the pitch)))
    x = encode(spectral features)                          for each slice
    decision = relu(linear(GRU(relu(linear(pool(x), scalar features)))))
    talker, bystander = linear(decision)
    mask = sigmoid(decode(x + linear(decision)))           for each slice

The first GRU, `voice`, says who speaks, as a speaker embedding or voiceprint, and from how far, as a
direct-to-reverberant ratio (DRR). It sees the level only over the noise, lest it take a quiet voice for a far one. The
scalar features compare its answers with the profiles'. The second GRU, `scene`, gives two verdicts: the logits that
whoever speaks is the talker, and that a bystander is present. The mask is made for the case that one is. One step of
the network answers for two frames, or 20 ms.
`trainer.focus_network` is the same network in PyTorch.
"""

import math

from evenvoice.engine.compiled import dense
from evenvoice.engine.compiled.dense import LANES, affine, quantize
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import weigh_rows
from evenvoice.engine.compiled.records import Arrays, Floats, Integers, Record, floats, layout, record
from evenvoice.engine.compiled.simd import Vector, load, maximum, segment, store, store_row, total
from evenvoice.engine.enhance import mask_network
from evenvoice.engine.enhance.mask_network import SLICES, WIDTH
from evenvoice.engine.enhance.profiles import SCENE_WIDTH, VOICE_WIDTH, VOICEPRINT, Voices
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS

FRAME_SCALARS = 16  # Scalar features of the frame alone.
TEXTURES = 16  # Scalar features that tell direct sound from reverberation.
ALL_SCALARS = 32  # The frame's own scalar features, and those that compare the frame with the profiles.
VOICE_INPUT_WIDTH = 2 * LANES
DECISION_WIDTH = LANES
_TALKER, _BYSTANDER, VERDICTS = range(3)
POOLED = 16  # Numbers that each slice passes to the second GRU.

_SCENE_BLOCKS = SCENE_WIDTH // LANES
_LAYERS = {
    "voice_input": (FINE_BANDS + FRAME_SCALARS + TEXTURES, VOICE_INPUT_WIDTH),
    "voice_hidden": (VOICE_INPUT_WIDTH, VOICE_WIDTH),
    "voice_gates": (VOICE_WIDTH, 3 * VOICE_WIDTH),
    "voice_recurrent": (VOICE_WIDTH, 3 * VOICE_WIDTH),
    "voiceprint": (VOICE_WIDTH, VOICEPRINT),
    "scene_input": (SLICES * POOLED + ALL_SCALARS, SCENE_WIDTH),
    "scene_gates": (SCENE_WIDTH, 3 * SCENE_WIDTH),
    "scene_recurrent": (SCENE_WIDTH, 3 * SCENE_WIDTH),
    "decision": (SCENE_WIDTH, DECISION_WIDTH),
    "spread": (DECISION_WIDTH, SLICES * WIDTH),
}

NETWORK = layout(
    slices=mask_network.NETWORK,
    pool=floats(WIDTH, POOLED),
    drr=floats(VOICE_WIDTH),
    drr_bias=floats(),
    verdicts=floats(VERDICTS, DECISION_WIDTH),
    verdict_biases=floats(VERDICTS),
    **{name: dense.layer(*shape) for name, shape in _LAYERS.items()},
)


@record
class FocusWork:
    slices: mask_network.MaskWork
    scalars: Floats = floats(ALL_SCALARS)  # The second GRU's inputs.
    # The outputs, beside the mask's logits in `slices`.
    voiceprint: Floats = floats(VOICEPRINT)
    talker: float  # The probability that whoever speaks is the talker.
    bystander: float  # The probability that a bystander is present.
    drr: float  # In units of 10 dB.
    # Each input layer has its own rows, whose padding stays 0.
    voice_inputs: Integers = dense.quantized_rows(2)
    scene_inputs: Integers = dense.quantized_rows(3)
    quantized: Integers = dense.quantized_rows(_SCENE_BLOCKS)
    spread: Floats = floats(2 * WIDTH)


def prepare(weights: Record, arrays: Arrays) -> None:
    mask_network.prepare(weights.slices, arrays)
    weights.pool = arrays["pool"]
    weights.verdict_biases = arrays["verdicts_biases"]
    weights.verdicts = (arrays["verdicts_weights"] * arrays["verdicts_scales"]).T
    weights.drr = arrays["drr_weights"][:, 0] * arrays["drr_scales"]
    weights.drr_bias = arrays["drr_biases"][0]
    for name in _LAYERS:
        dense.prepare(weights[name], arrays, name)


@kernel
def identify(
    weights: Record, learned: Voices, work: FocusWork, envelope: Floats, scalars: Floats, textures: Floats
) -> None:
    """Set `work.voiceprint` and `work.drr` from the frame's own features, which do not depend on the profiles."""
    quantize(work.voice_inputs, 0, load(envelope))
    quantize(work.voice_inputs, FINE_BANDS // FRAME_SCALARS, load(scalars))
    quantize(work.voice_inputs, (FINE_BANDS + FRAME_SCALARS) // TEXTURES, load(textures))
    for n in range(VOICE_INPUT_WIDTH // LANES):
        quantize(work.quantized, n, maximum(affine(weights.voice_input, work.voice_inputs, n), 0))
    quantize(work.quantized, 0, maximum(affine(weights.voice_hidden, work.quantized, 0), 0))
    dense.gru(weights.voice_gates, weights.voice_recurrent, work.quantized, learned.voice)
    quantize(work.quantized, 0, load(learned.voice))
    work.drr = total(load(learned.voice) * load(weights.drr)) + weights.drr_bias
    voiceprint = affine(weights.voiceprint, work.quantized, 0)
    store(work.voiceprint, voiceprint * (1 / math.sqrt(total(voiceprint * voiceprint) + 1e-12)))


@inline
def _verdict(weights: Record, decision: Vector, n: int) -> float:
    """The probability of verdict `n`: the sigmoid of its logit."""
    logit = total(decision * load(weights.verdicts, n)) + weights.verdict_biases[n]
    return 0.5 + 0.5 * math.tanh(logit / 2)


@kernel
def decide(weights: Record, learned: Voices, work: FocusWork) -> None:
    """Between the slices' `encode` and `decode`: give the verdicts, and tell each slice what was decided."""
    x = work.slices.x
    for s in range(SLICES):
        quantize(work.scene_inputs, s, weigh_rows(x[s], weights.pool, WIDTH))
    quantize(work.scene_inputs, SLICES * POOLED // ALL_SCALARS, load(work.scalars))
    for n in range(_SCENE_BLOCKS):
        quantize(work.quantized, n, maximum(affine(weights.scene_input, work.scene_inputs, n), 0))
    dense.gru(weights.scene_gates, weights.scene_recurrent, work.quantized, learned.scene)
    for n in range(_SCENE_BLOCKS):
        quantize(work.quantized, n, segment(learned.scene, n * LANES, LANES))
    decision = maximum(affine(weights.decision, work.quantized, 0), 0)
    work.talker = _verdict(weights, decision, _TALKER)
    work.bystander = _verdict(weights, decision, _BYSTANDER)
    quantize(work.quantized, 0, decision)
    for s in range(0, SLICES, 2):
        store(work.spread, affine(weights.spread, work.quantized, s // 2))
        store_row(x, s, load(x, s) + segment(work.spread, 0, WIDTH))
        store_row(x, s + 1, load(x, s + 1) + segment(work.spread, WIDTH, WIDTH))

"""`focus="near"`: keep the conversation, and remove a voice that talks on through it.

The focus network compares each frame with the profiles of the talker and of the bystander. It gives a mask, the
probability that a bystander is present, and the probability that whoever speaks is not that bystander. The network
judges a moment, and `_weigh_evidence` holds the rule that decides from seconds of those judgements whether there is a
bystander at all. While there is none, this stage changes nothing. Noise is left to other stages.
"""

from functools import cache

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import clip, ramp, sigmoid
from evenvoice.engine.compiled.records import Record, allocate, layout, record
from evenvoice.engine.compiled.simd import Vector, load, maximum, store
from evenvoice.engine.compiled.stages import Binding, stage
from evenvoice.engine.enhance import focus_inputs, focus_network, input_features, mask_network, profiles
from evenvoice.engine.enhance.profiles import SURE
from evenvoice.engine.estimate import Estimate, Queue
from evenvoice.presets import FRAME_SHIFT, Preset, Seconds

_STEP: Seconds = mask_network.STRIDE * FRAME_SHIFT  # One step of the network answers for this long.
# A bystander is found after this much of the talker's speech with a voice under it, and lost after as much with none.
_OVERLAP: Seconds = 2.0
LONGEST_QUIET: Seconds = 5.0  # With no speech for longer, the bystander has stopped, and the next voice takes a turn.
# The network would take an utterance's start for a new scene, and forget the bystander. So for this long, a frame that
# may be the bystander's leaves the scene GRU's memory as it was.
_START: Seconds = 0.4
LONGEST_DROP: Seconds = 180.0  # Once the bystander has spoken this long with no talker over them, the talker has left.
_NOBODY_ELSE = 0.1  # Under this probability of a bystander, the talker is alone.
_MOST_SOLO: Seconds = profiles.BROKE_IN + 1  # Caps `solo`, so that one more second of the talker's speech undoes it.
# Caps `alone`, far enough past the longest pause that one frame which is taken for the talker's changes nothing.
_MOST_ALONE: Seconds = profiles.LONGEST_PAUSE + 1.5
PATIENCE: Seconds = 2.5  # A talker who has come back over the bystander before may pause this much longer.
_RETURN_RATE = 3.0  # Each second of the talker's speech takes this many from `alone`.

_MASK_RANGE = (0.03, 0.9)  # A sigmoid reaches neither 0 nor 1, so this much of it is stretched to reach both.
_LEAST_MASK = 0.08  # In amplitude. Under the talker's words a little is left in, which hides the mask's errors.
_TALKER_RANGE = (0.15, 0.5)  # The whole frame is let in between these probabilities that the talker speaks.
_LEAST_GAIN = 1e-3  # In amplitude: -60 dB, since a recognizer still writes down a voice that is only turned down.

_TABLES = layout(features=input_features.FeatureTables, network=focus_network.NETWORK)


@record
class Memory:
    inputs: focus_inputs.FocusInputs
    work: focus_network.FocusWork
    dereverberated: bool  # Whether the signal has been through an array's WPE.


@cache
def tables_of(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    tables["features"] = input_features.tables_of(preset)
    focus_network.prepare(tables.network, mask_network.shipped("focus"))
    return tables


@inline
def _step_network(tables: Record, learned: profiles.Voices, memory: Memory, estimate: Estimate) -> None:
    """Answer for this frame and the next, and let the profiles learn from the answer."""
    weights = tables.network
    inputs = memory.inputs
    work = memory.work
    focus_inputs.set_frame_inputs(tables.features, inputs, estimate)
    focus_network.identify(weights, learned, work, inputs.envelope, inputs.scalars, inputs.textures)
    talker_level = profiles.level_or(learned.talker, inputs.noise_level + profiles.FIRST_LEVEL)
    focus_inputs.compare_spectra(tables.features, learned, inputs, estimate)
    focus_inputs.compare_voices(learned, inputs, work, talker_level)
    mask_network.encode(weights.slices, work.slices, inputs.features)
    focus_network.decide(weights, learned, work)
    mask_network.decode(weights.slices, work.slices)

    frame = input_features.spectrum(inputs.features, 0), load(work.voiceprint), inputs.levels[0], work.drr
    speech = estimate.frame_speech
    others = estimate.frame_speech * ramp(1 - work.talker, profiles.CERTAIN)
    profiles.add(learned.talker, speech * ramp(work.talker, SURE), talker_level, frame)
    profiles.add(learned.others, others, profiles.level_or(learned.others, inputs.levels[0]), frame)
    learned.bystander += profiles.BYSTANDER_RATE * speech * (work.bystander - learned.bystander)


@inline
def _weigh_evidence(learned: profiles.Voices, memory: Memory, speech: float) -> None:
    """Find a bystander who has gone on under the talker's words, and forget one who has stopped."""
    work = memory.work
    known = learned.remaining > 0
    weight = speech * (1.0 if known else work.talker)  # An unknown voice is evidence only under the talker's words.
    evidence = weight * (2 * work.bystander - 1) * _STEP / _OVERLAP
    learned.overlap = min(max(learned.overlap + evidence, 0.0), 1.0)
    if known:
        learned.remaining -= speech * _STEP
    if learned.overlap == 1 and work.talker > SURE[1]:
        learned.remaining = LONGEST_DROP
    learned.quiet = 0 if speech else learned.quiet + _STEP
    if learned.quiet > LONGEST_QUIET or (known and (learned.overlap == 0 or learned.remaining <= 0)):
        profiles.forget_bystander(learned)


@inline
def _follow_turns(learned: profiles.Voices, memory: Memory, speech: float) -> None:
    """Keep `solo`, the talker's time before the other voice began, and `alone`, that voice's since the talker stopped.

    If the talker goes on once the other has been heard alone, `solo` shrinks: it no longer matters who broke in.
    """
    work = memory.work
    seconds = speech * _STEP
    is_talker = work.talker > SURE[1]
    if not profiles.has_heard_other(learned):
        more = seconds if work.bystander < _NOBODY_ELSE else 0.0
        learned.solo = min(learned.solo + more, _MOST_SOLO)
        learned.solo_level += (learned.talker.level - learned.solo_level) * more / (learned.solo + 1e-6)
    elif is_talker:
        learned.solo = max(learned.solo - seconds, 0.0)
    change = -_RETURN_RATE * seconds if is_talker else seconds
    least = -PATIENCE if profiles.knows_bystander(learned, memory.dereverberated) else 0.0
    if learned.remaining > 0:
        learned.alone = min(max(learned.alone + change, least), _MOST_ALONE)
    else:
        learned.alone = 0


@inline
def _may_be_the_bystander(learned: profiles.Voices, inputs: focus_inputs.FocusInputs) -> bool:
    """Whether a bystander is known, and the newest frame is nearer to their level than to the talker's."""
    return learned.remaining > 0 and 2 * inputs.levels[-1] < learned.talker.level + learned.others.level


@inline
def _mask(work: focus_network.FocusWork, place_in_step: int) -> Vector:
    """The network's mask, as far as a bystander is likely, times a gate on the whole frame."""
    raw = sigmoid(load(work.slices.logits, place_in_step))
    mask = clip((raw - _MASK_RANGE[0]) * (1 / (_MASK_RANGE[1] - _MASK_RANGE[0])), _LEAST_MASK, 1)
    gate = ramp(work.talker, _TALKER_RANGE)
    return maximum(gate * (1 - work.bystander * (1 - mask)), _LEAST_GAIN)


@stage(Queue)
def keep_talker(tables: Record, memory: Memory, learned: profiles.Voices, queue: Queue) -> None:
    """Mask the oldest frame, and correct its speech presence."""
    axis = tables.features.axis
    features = memory.inputs.features
    estimate = queue.frames[queue.oldest]
    place_in_step = features.frames % mask_network.STRIDE
    input_features.advance(axis, features, queue)
    if place_in_step == 0:
        scene = load(learned.scene)
        _step_network(tables, learned, memory, estimate)
        if features.frames * FRAME_SHIFT < _START and _may_be_the_bystander(learned, memory.inputs):
            store(learned.scene, scene)
        _weigh_evidence(learned, memory, estimate.frame_speech)
        _follow_turns(learned, memory, estimate.speech)
    if not profiles.knows_bystander(learned, memory.dereverberated):
        store(estimate.focus_mask, 1)
        store(estimate.focus_gain, 0)
        estimate.dropped = 0
        return
    mask = _mask(memory.work, place_in_step)
    store(estimate.focus_mask, mask)
    store(estimate.focus_gain, input_features.gain_of_mask(tables.features, features, estimate, mask))
    estimate.dropped = estimate.speech * max(1 - memory.work.talker / SURE[1], 0.0)
    estimate.speech -= estimate.dropped
    estimate.frame_speech *= ramp(memory.work.talker, SURE)


def expect_talker(learned: profiles.Voices, dereverberated: bool) -> None:
    """Call this after priming: the recording is about to begin again, so its talker will come back."""
    learned.alone = 0
    if profiles.knows_bystander(learned, dereverberated):
        learned.alone = -PATIENCE


def bind(preset: Preset) -> Binding:
    return Binding(keep_talker, tables_of(preset), allocate(Memory))

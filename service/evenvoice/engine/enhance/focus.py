"""`focus="near"`: keep the talker, and remove the voices that are clearly farther or weaker.

The focus network compares each frame with the profiles of the talker and of the others. It gives a mask, and the
probability that whoever speaks is the talker. That probability scales the speech presence, so the mean, the warp and
the level learn from the talker alone, and it says which profile learns from the frame. Noise is left to other stages.
"""

from functools import cache

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import clip, ramp, sigmoid
from evenvoice.engine.compiled.records import Record, allocate, floats, layout
from evenvoice.engine.compiled.simd import Vector, load, maximum, store
from evenvoice.engine.compiled.stages import Binding, stage
from evenvoice.engine.enhance import focus_inputs, focus_network, input_features, mask_network, profiles
from evenvoice.engine.enhance.profiles import SURE
from evenvoice.engine.estimate import QUEUE
from evenvoice.presets import Preset

_MASK_RANGE = (0.03, 0.9)  # A sigmoid reaches neither 0 nor 1, so this much of it is stretched to reach both.
_LEAST_MASK = 0.08  # In amplitude. Under the talker's words a little is left in, which hides the mask's errors.
_BYSTANDER_RANGE = (0.85, 0.95)  # The mask comes in between these probabilities that a bystander is present.
_TALKER_RANGE = (0.15, 0.5)  # The whole frame is let in between these probabilities that the talker speaks.
_REMOVAL_RANGE = (0.5, 10.0)  # The removal of the others fades in between these weights of their profile.
# The others are strangers if they have been heard under the talker's words, and are weaker at all...
_OVERLAP_RANGE = (0.7, 0.82)  # Of `learned.overlap`.
_WEAKER_RANGE = (0.0, 0.6)  # Nepers by which their level lies under the talker's.
# ...or if they are much weaker, and their voiceprint differs.
_MUCH_WEAKER_RANGE = (1.5, 2.1)  # Nepers. A second person who is as near is seldom this much weaker.
_SIMILARITY_RANGE = (0.2, 0.15)  # Of the voiceprints' cosine minus `_SIMILARITY_PER_NEPER` times the gap in level.
_SIMILARITY_PER_NEPER = 0.2  # The weaker a voice is, the less it need differ.
# A frame is kept if its voiceprint is nearer to the talker's than to the others', by a margin in this range.
_MARGIN_RANGE = (0.2, 0.25)
_CHANCE_SIMILARITY = 0.2  # The others' cosine counts as at least this, which any two voices may have.
# A run is one evaluation of the network, which answers for 20 ms.
_FIRST_WORD = 20.0  # Runs with speech. The level rises through a first word, so no nearer voice is sought yet.
# In a pause longer than those of training, the second GRU drifts, and would take the next voice for the talker's.
_LONG_PAUSE = 250  # Runs: 5 s. The GRU then starts afresh, as it does for a new utterance.
_LEAST_GAIN = 1e-3  # In amplitude. A voice that is only turned down is still written down.

_TABLES = layout(features=input_features.TABLES, network=focus_network.NETWORK)
_MEMORY = layout(
    inputs=focus_inputs.INPUTS,
    work=focus_network.WORK,
    former_talker=profiles.PROFILE,
    speech_runs=floats(),  # Of this utterance.
    quiet_runs=floats(),  # Since the last speech.
    talker=floats(),  # The probability that the talker speaks.
    depth=floats(),  # How far the mask counts.
)


@cache
def tables_of(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    tables["features"] = input_features.tables_of(preset)
    focus_network.prepare(tables.network, mask_network.shipped("focus"))
    return tables


@inline
def _run_network(tables: Record, learned: Record, memory: Record, estimate: Record) -> None:
    """Answer for this frame and the next, and let the profiles learn from the answer."""
    weights, inputs, work = tables.network, memory.inputs, memory.work
    focus_inputs.set_frame_inputs(tables.features, inputs, estimate)
    focus_network.identify(weights, work, inputs)
    talker_level = profiles.level_or(learned.talker, inputs.noise_level + profiles.FIRST_LEVEL)
    focus_inputs.compare_spectra(tables.features, learned, inputs, estimate)
    focus_inputs.compare_voices(learned, inputs, work, talker_level)
    mask_network.encode(weights.slices, work.slices, inputs.features)
    focus_network.decide(weights, work)
    mask_network.decode(weights.slices, work.slices)

    frame = input_features.spectrum(inputs.features, 0), load(work.voiceprint), inputs.levels[0], work.drr
    speech, others = estimate.frame_speech, estimate.frame_speech * ramp(1 - work.talker, SURE)
    profiles.add(learned.talker, speech * ramp(work.talker, SURE), talker_level, frame)
    profiles.add(learned.others, others, profiles.level_or(learned.others, inputs.levels[0]), frame)
    learned.bystander += profiles.BYSTANDER_RATE * speech * (work.bystander - learned.bystander)
    profiles.fade(learned, others)
    memory.speech_runs += speech
    if memory.speech_runs > _FIRST_WORD:
        profiles.watch_for_nearer_voice(learned, memory, speech)
    memory.quiet_runs = 0 if speech else memory.quiet_runs + 1
    if memory.quiet_runs > _LONG_PAUSE:
        memory.quiet_runs = 0
        focus_network.forget_scene(work)


@inline
def _check_against_profiles(learned: Record, memory: Record, speech: float) -> None:
    """Set `memory.talker` and `depth`: follow the network only as far as the profiles show a weaker stranger.

    The network judges a fraction of a second. The profiles rest on seconds, so they can tell when it has dropped
    someone who stepped up, a talker who turned away, or a far talker's weaker words.
    """
    work, talker, others = memory.work, learned.talker, learned.others
    learned.overlap += profiles.BYSTANDER_RATE * speech * ramp(work.talker, SURE) * (work.bystander - learned.overlap)
    gap = talker.level - others.level
    overlapping = ramp(learned.overlap, _OVERLAP_RANGE) * ramp(gap, _WEAKER_RANGE)
    unlike = ramp(profiles.similarity(talker, others) - _SIMILARITY_PER_NEPER * gap, _SIMILARITY_RANGE)
    stranger = ramp(others.weight, _REMOVAL_RANGE) * max(overlapping, unlike * ramp(gap, _MUCH_WEAKER_RANGE))
    as_talker = profiles.confidence(talker) * profiles.similarity(work, talker)
    margin = as_talker - max(profiles.confidence(others) * profiles.similarity(work, others), _CHANCE_SIMILARITY)
    memory.talker = 1 - stranger * (1 - ramp(margin, _MARGIN_RANGE)) * (1 - work.talker)
    memory.depth = stranger * ramp(work.bystander, _BYSTANDER_RANGE)


@inline
def _gains(memory: Record, turn: int) -> Vector:
    """With no bystander these are exactly 1, so a lone talker sounds as with `focus="all"`."""
    logits = load(memory.work.slices.logits, turn)
    mask = clip((sigmoid(logits) - _MASK_RANGE[0]) * (1 / (_MASK_RANGE[1] - _MASK_RANGE[0])), _LEAST_MASK, 1)
    return maximum(ramp(memory.talker, _TALKER_RANGE) * (1 - memory.depth * (1 - mask)), _LEAST_GAIN)


@stage(QUEUE)
def keep_talker(tables: Record, memory: Record, learned: Record, queue: Record) -> None:
    """Mask the oldest frame, and correct its speech presence."""
    axis, features, estimate = tables.features.axis, memory.inputs.features, queue.frames[queue.oldest]
    turn = features.frames % mask_network.STRIDE
    input_features.advance(axis, features, queue)
    if turn == 0:
        _run_network(tables, learned.focus, memory, estimate)
        _check_against_profiles(learned.focus, memory, estimate.frame_speech)
    store(estimate.fine_gain, _gains(memory, turn))
    store(
        estimate.focus_gain, input_features.masked_log_mel(tables.features, features, estimate) - load(estimate.log_mel)
    )
    store(estimate.clean, load(estimate.clean) + load(estimate.focus_gain))
    estimate.speech *= min(memory.talker / SURE[1], 1.0)
    estimate.frame_speech *= ramp(memory.talker, SURE)


def bind(preset: Preset) -> Binding:
    return Binding(keep_talker, tables_of(preset), allocate(_MEMORY))

"""The neural target's gains: a fine mask that turns noise down gently, and an equalizer for a room's colour.

A neural recognizer has heard noise and all kinds of voices, and it minds lost or distorted speech more than either. So
the mask takes the place of the band gains. The voice is left as it is, unless the config fixes a warp: moving a
child's formants or pitch does not make Whisper err less.
"""

import math
from functools import cache

from evenvoice.config import Config
from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import clip, exp, ramp, sigmoid, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load, store, total
from evenvoice.engine.compiled.stages import Binding, stage
from evenvoice.engine.enhance import input_features, mask_network
from evenvoice.engine.estimate import Estimate, Queue, both_masks
from evenvoice.engine.gains import MAX_EQUALIZATION
from evenvoice.engine.units import from_db
from evenvoice.presets import Preset

_MIN_GAIN = 0.15  # In amplitude. The noise that is left hides the mask's errors.
_SNR_RANGE_DB = (27.0, 20.0)  # The mask comes in as the SNR falls between these, so clean speech passes unchanged.
_ROOM_RANGE = (from_db(-3.47), from_db(-1.3))  # The mask also comes in as the room's strength rises between these.
_MAKE_UP = from_db(1.5)  # The equalizer adds this gain, since the bands that it cuts are a voice's loudest.
_ROOM_FRAMES_RANGE = (120.0, 240.0)  # Frames before the room's strength is trusted. At first any room looks live.
# Frames of speech over which the mask first comes in. A sound in which no speech has been found may still be a song or
# a whisper, which the network would take for noise.
_FIRST_SPEECH_RANGE = (1.0, 6.0)
# In unbroken speech the tracked noise creeps up, and clean speech would pass for noisy. So the SNR that the mask goes
# by falls only this much in a frame.
_FALL_IN_SPEECH_DB = 0.02
_FALL_IN_PAUSE_DB = 0.15
_MAX_SNR_DB = 35.0  # That SNR is held under this, so that the mask soon comes in when noise follows digital silence.

_TABLES = layout(features=input_features.FeatureTables, network=mask_network.NETWORK)
_MEMORY = layout(
    features=input_features.Features,
    work=mask_network.MaskWork,
    tuned=integers(),  # Whether the noise method is `vts`. Any other method's own gains stand in for the network's.
    snr_db=floats(),
    usual=floats(BANDS),
)


@cache
def tables_of(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    tables["features"] = input_features.tables_of(preset)
    mask_network.prepare(tables.network, mask_network.shipped("refiner"))
    return tables


@inline
def _depth(memory: Record, estimate: Estimate, reverberant: float) -> float:
    """The share of the signal that the mask may take."""
    fall = _FALL_IN_PAUSE_DB + estimate.speech * (_FALL_IN_SPEECH_DB - _FALL_IN_PAUSE_DB)
    memory.snr_db = max(min(estimate.snr_db, _MAX_SNR_DB), memory.snr_db - fall)
    needed = max(ramp(memory.snr_db, _SNR_RANGE_DB), reverberant)
    return (1 - _MIN_GAIN) * ramp(estimate.speech_frames, _FIRST_SPEECH_RANGE) * needed


@inline
def _colour(memory: Record, estimate: Estimate, used: Vector) -> Vector:
    """The speaker's long-term spectrum over the usual one at the same power, less the make-up gain, in log power."""
    usual = load(memory.usual)
    mean = load(estimate.mean)
    level = math.log(total(used * exp(mean)) / total(used * exp(usual)))
    return used * (clip(mean - usual - level, -MAX_EQUALIZATION, MAX_EQUALIZATION) - _MAKE_UP)


@inline
def speech_share(tables: Record, memory: Record, queue: Queue) -> Vector:
    """The network's answer for the oldest frame: the share of each fine band's amplitude that is speech."""
    place_in_step = memory.features.frames % mask_network.STRIDE
    input_features.advance(tables.features.axis, memory.features, queue)
    if place_in_step == 0:
        input_features.set_mask_inputs(tables.features, memory.features, queue.frames[queue.oldest])
        mask_network.encode(tables.network, memory.work, memory.features)
        mask_network.decode(tables.network, memory.work)
    return sigmoid(load(memory.work.logits, place_in_step))


@stage(Queue)
def mask_noise(tables: Record, memory: Record, _learned: Record, queue: Queue) -> None:
    """Set the oldest frame's `noise_mask`, `mask_gain` and `colour`."""
    axis = tables.features.axis
    estimate = queue.frames[queue.oldest]
    if memory.tuned:
        reverberant = ramp(estimate.room, _ROOM_RANGE) * ramp(estimate.room_frames, _ROOM_FRAMES_RANGE)
        gain = 1 - _depth(memory, estimate, reverberant) * (1 - speech_share(tables, memory, queue))
        colour = reverberant * _colour(memory, estimate, load(tables.features.analysis.used))
        gain *= exp(-0.5 * input_features.interpolated(axis, memory.features, colour))
        store(estimate.colour, colour)
    else:
        gain = exp(0.5 * weigh_rows(estimate.noise_gain, axis.interpolation, axis.bands))
    store(estimate.noise_mask, gain)
    together = input_features.gain_of_mask(tables.features, memory.features, estimate, both_masks(estimate))
    store(estimate.mask_gain, together - load(estimate.focus_gain))  # In a band, the two masks' gains do not just add.


def bind(config: Config, preset: Preset, usual_channel: Floats) -> Binding:
    memory = allocate(_MEMORY)
    memory.tuned = config.noise == "vts"
    memory.usual = usual_channel
    return Binding(mask_noise, tables_of(preset), memory)

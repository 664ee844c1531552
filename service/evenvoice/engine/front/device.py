"""Carry out one plan: cancel the echo, separate the places, and add the tracks. Output and input are aligned."""

from copy import copy
from typing import Any

import numpy as np

from evenvoice.config import MOST_CHANNELS, MOST_MICROPHONES, MOST_REFERENCES, Config
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import (
    Floats,
    Integers,
    copied,
    field,
    floats,
    integers,
    point,
    pointed_to,
    record,
    reserve,
    scratch,
)
from evenvoice.engine.compiled.simd import segment, store_segment
from evenvoice.engine.compiled.stages import COUNTS, FLOATS, HANDLE, Binding, stage
from evenvoice.engine.enhance.profiles import Voices
from evenvoice.engine.front import spectra
from evenvoice.engine.front.dereverberation import dereverberator
from evenvoice.engine.front.echo import LONGEST_WAIT, LOOK_AHEAD, Echo
from evenvoice.engine.front.frame import MOST_PLACES, TALKER_LAG, Frame, Stage, Talker
from evenvoice.engine.front.guide import Guide
from evenvoice.engine.front.places.bystanders import has_turn_taker
from evenvoice.engine.front.places.separation import Separator
from evenvoice.engine.front.spectra import HOP, RATE, Hop, Spectrum, Transformer
from evenvoice.engine.front.survey.findings import Plan
from evenvoice.engine.front.timeline import Timeline, keep_readings
from evenvoice.engine.model.file import Model
from evenvoice.presets import FRAME_SHIFT

_MOST_ROWS = MOST_MICROPHONES + MOST_REFERENCES
_MOST_HELD = (LONGEST_WAIT + LOOK_AHEAD + 2) * HOP  # Samples.
_SHIFT = round(FRAME_SHIFT * RATE)  # Samples between two of the processor's frames.


@record
class _Memory:
    """The first four fields are the stages' handles."""

    echo: Integers = field(np.intp, HANDLE)
    dereverberator: Integers = field(np.intp, HANDLE)
    guide: Integers = field(np.intp, HANDLE)
    separator: Integers = field(np.intp, HANDLE)
    channels: Integers = integers(_MOST_ROWS)  # The microphones' and then the references'.
    weights: Floats = floats(MOST_CHANNELS)  # Of each channel in the tracks' sum.
    gain: float  # Of the signal that is made of the microphones.
    stride: int  # The front's samples in one of the preset's. The others are zeros.
    context: int  # Samples that a frame needs besides its own hop.
    read: int = field(np.int64)  # The position in the history of the next sample to take.
    filled: int  # Samples in each row of `held`.
    frame: Frame
    overlap: Floats = floats(HOP)
    output: Floats = floats(HOP)
    was_muted: bool  # In the last frame.
    talkers_overlap: Floats = floats(MOST_PLACES, HOP)
    talkers_numbers: Integers = integers(MOST_PLACES)  # Each slot's talker in the last frame, or 0.
    silence: Spectrum  # Always zeros.
    held: Floats = floats(1 + _MOST_ROWS, _MOST_HELD)  # Waiting samples: the tracks' sum, and then `channels`.


@stage(FLOATS, COUNTS)
def _advance(tables: Transformer, memory: _Memory, timeline: Timeline, out: Floats, given: Integers) -> None:
    """Process all of the history that is new. `given[0]` is set to the number of samples that come `out`."""
    frame = memory.frame
    first = timeline.given
    while memory.read < timeline.written:
        if not _fill_hop(memory, timeline):
            continue
        frame.waiting += 1
        while frame.waiting and _process_frame(tables, memory):
            if frame.splits and frame.microphones:
                _give_talkers(tables, memory, timeline)
            _add_tracks(memory)
            _give_hop(memory, timeline, out[timeline.given - first :])
            _drop_hop(memory)
    given[0] = timeline.given - first


@kernel
def _fill_hop(memory: _Memory, timeline: Timeline) -> bool:
    """Take samples up to the end of the next frame, or of the ring. Returns whether that frame is whole."""
    history = pointed_to(timeline.history)
    frame = memory.frame
    stride = memory.stride
    end = memory.context + (frame.waiting + 1) * HOP
    start = memory.read % history.shape[1]
    count = min((end - memory.filled) // stride, timeline.written - memory.read, history.shape[1] - start)
    new = slice(memory.filled, memory.filled + count * stride)
    for row in range(1 + frame.microphones + frame.references):
        _clear(memory.held[row, new])
    for channel in range(len(history)):
        if memory.weights[channel]:
            _add(history[channel, start : start + count], memory.weights[channel], stride, memory.held[0, new])
    for row in range(frame.microphones + frame.references):
        _add(history[memory.channels[row], start : start + count], 1.0, stride, memory.held[1 + row, new])
    memory.read += count
    memory.filled += count * stride
    return bool(memory.filled == end)


@inline
def _clear(samples: Floats) -> None:
    for n in range(len(samples)):
        samples[n] = 0


@inline
def _add(samples: Floats, weight: float, stride: int, out: Floats) -> None:
    if stride == 1:  # This case has a loop of its own, so that it is vectorized.
        for n in range(len(samples)):
            out[n] += np.float32(weight) * samples[n]
    else:
        for n in range(len(samples)):
            out[n * stride] += np.float32(weight) * samples[n]


@kernel
def _process_frame(tables: Transformer, memory: _Memory) -> bool:
    """Set `memory.output` from the microphones' oldest frame. Returns False if that must wait for its reference."""
    frame = memory.frame
    if not frame.microphones:
        return True
    signal = memory.held[1 : 1 + frame.microphones + frame.references]
    if frame.references:
        stages.call(memory.echo, signal, frame)
        if not frame.ready:
            return False
    else:
        for m in range(frame.microphones):
            spectra.analyse(tables, signal[m], frame.spectra[m])
        frame.heard = frame.spectra[0]
    if frame.microphones > 1:
        stages.call(memory.dereverberator, frame)
        frame.guided = False
        if memory.guide[0]:
            stages.call(memory.guide, signal[0], frame)
        stages.call(memory.separator, frame)
    spectra.synthesize(tables, signal[0], frame.heard, frame.spectra[0], memory.overlap, memory.output)
    if frame.is_muted and memory.was_muted:
        _clear(memory.output[:])  # Digital silence, from which the processor learns nothing of the noise.
    memory.was_muted = frame.is_muted
    return True


@kernel
def _add_tracks(memory: _Memory) -> None:
    store_segment(memory.output, 0, memory.gain * segment(memory.output, 0, HOP) + segment(memory.held[0], 0, HOP))


@kernel
def _give_talkers(tables: Transformer, memory: _Memory, timeline: Timeline) -> None:
    """Write a hop of each talker's signal, and their numbers. A lone microphone is talker 1."""
    frame = memory.frame
    turns = pointed_to(timeline.turns)
    rings = pointed_to(timeline.talkers)
    lag = TALKER_LAG if frame.microphones > 1 else 0
    hop = ((memory.read * memory.stride - memory.filled) // HOP - lag) % len(turns)
    numbers = turns[hop]
    _clear(numbers)
    if frame.microphones == 1:
        numbers[0] = 1
        _write_talker(memory.output, memory.stride, rings[0], hop)
        return
    samples = scratch(Hop).samples
    for slot in range(MOST_PLACES):
        talker = frame.talkers[slot]
        number = _number_of(talker, frame)
        numbers[slot] = number or memory.talkers_numbers[slot]  # The hop after a turn's last frame fades it out.
        memory.talkers_numbers[slot] = number
        if numbers[slot]:
            _clear(samples[:])
            spectrum = talker.spectrum if number else memory.silence
            spectra.synthesize(tables, samples, memory.silence, spectrum, memory.talkers_overlap[slot], samples)
            _write_talker(samples, memory.stride, rings[slot], hop)


@inline
def _number_of(talker: Talker, frame: Frame) -> int:
    """The number of the talker's place, or among tracks that of their own microphone, from 1. With no turn it is 0."""
    if talker.number <= 0:
        return 0
    return talker.microphone + 1 if frame.are_tracks else talker.number


@inline
def _write_talker(samples: Floats, stride: int, ring: Floats, hop: int) -> None:
    count = HOP // stride
    for n in range(count):
        ring[hop * count + n] = samples[n * stride]


@kernel
def _give_hop(memory: _Memory, timeline: Timeline, out: Floats) -> None:
    """Copy `memory.output` to `out` at the preset's rate, less any samples that have been given before."""
    stride = memory.stride
    skipped = timeline.given - (memory.read - memory.filled // stride)
    samples = memory.output[skipped * stride :: stride]
    for n in range(len(samples)):
        out[n] = samples[n]
    _crossfade(timeline, out[: len(samples)])
    start = (timeline.given - timeline.origin) * stride
    for number in range(_first_frame_from(start), _first_frame_from(start + len(samples) * stride)):
        keep_readings(timeline, number, memory.frame)
    timeline.given += len(samples)


@inline
def _crossfade(timeline: Timeline, out: Floats) -> None:
    """Fade from what the last device would have given, if any of that is left, to `out`."""
    for n in range(min(timeline.fade_length - timeline.faded, len(out))):
        old = timeline.fading[timeline.faded]
        timeline.faded += 1
        out[n] = old + (out[n] - old) * timeline.faded / (timeline.fade_length + 1)


@inline
def _first_frame_from(sample: int) -> int:
    """The number of the processor's first frame that begins at or after a `sample` of the utterance."""
    return -(-sample // _SHIFT)


@kernel
def _drop_hop(memory: _Memory) -> None:
    frame = memory.frame
    frame.waiting -= 1
    memory.filled -= HOP
    for row in range(1 + frame.microphones + frame.references):
        for at in range(0, memory.filled, HOP):
            store_segment(memory.held[row], at, segment(memory.held[row], at + HOP, HOP))


@kernel
def _call(handle: Integers, out: Floats, given: Integers) -> None:
    stages.call(handle, out, given)


def hold_back(has_references: bool) -> int:
    """The most samples at the front's rate that a device holds back, while no reference is late."""
    return HOP * (2 + LOOK_AHEAD if has_references else 2)


class Device:
    def __init__(self, plan: Plan, config: Config, model: Model, voices: Voices, start: int) -> None:
        """It reads the history from the position `start` on, which must be a whole number of hops."""
        self.plan = plan
        self._tables = spectra.transformer_for(config.output_rate)
        self._memory = memory = reserve(_Memory)
        channels = plan.microphones + plan.references
        memory.channels[: len(channels)] = channels
        memory.weights[: len(plan.weights)] = plan.weights
        memory.gain = plan.gain
        memory.stride = RATE // config.output_rate
        memory.filled = memory.context = hold_back(bool(plan.references)) - HOP
        memory.read = start
        memory.frame.microphones = len(plan.microphones)
        memory.frame.references = len(plan.references)
        memory.frame.are_tracks = plan.are_tracks
        memory.frame.is_focused = config.focus == "near"
        memory.frame.splits = config.split
        self.echo = Echo(config.output_rate) if plan.references else None
        self._stages: dict[str, Stage[Any]] = {"echo": self.echo} if self.echo else {}
        self._guide: Guide | None = None
        self.separator: Separator | None = None
        if len(plan.microphones) > 1:
            self._guide = Guide(config, model, voices)
            self.separator = Separator()
            self._stages |= {"dereverberator": dereverberator(), "guide": self._guide, "separator": self.separator}

    @property
    def rules_out_bystander(self) -> bool:
        if not (self._guide and self.separator) or self._memory.frame.are_tracks:
            return False
        return bool(self._memory.frame.has_bystander) or has_turn_taker(self.separator.learned.sources)

    def forget_bystanders(self) -> None:
        if self._guide and self.separator:
            self._guide.forget_voices()
            self.separator.forget_bystanders()

    def link(self, handle: Integers, timeline: Timeline) -> None:
        for name, each in self._stages.items():
            each.link(getattr(self._memory, name))
        stages.link(handle, Binding(_advance, self._tables, self._memory), timeline)

    def learn_from(self, other: "Device") -> None:
        """Take over what its stages have learned of the same channels."""
        if self.plan.microphones != other.plan.microphones:
            return
        for name, each in self._stages.items():
            if each is not self.echo or self.plan.references == other.plan.references:
                each.learn_from(other._stages[name])

    def drained(self, timeline: Timeline) -> tuple[Floats, Floats]:
        """The output that is still owed, and the timeline's readings with those of that output added.

        They come from a copy that is flushed with zeros, so that this device can go on. The copy also completes the
        talkers' signals, in the timeline's own rings.
        """
        other = self._unguided_copy()
        ahead = copied(timeline)
        handle = np.zeros(HANDLE, np.intp)
        other.link(handle, ahead)
        end = timeline.written
        if self._memory.frame.splits:
            end += TALKER_LAG * HOP // self._memory.stride
        out = np.empty(end - timeline.given + 2 * _MOST_HELD, np.float32)
        given = np.zeros(1, np.intp)
        _call(handle, out, given)  # This takes any history that the device has yet to read.
        silence = np.zeros((timeline.history.rows, HOP), np.float32)
        point(ahead.history, silence)
        while ahead.given < end:
            ahead.written += silence.shape[1]
            _call(handle, out[ahead.given - timeline.given :], given)
        return out[: timeline.written - timeline.given], ahead.readings

    def _unguided_copy(self) -> "Device":
        """A device that can go on without changing this one. It has no guide, so its places stay where they are."""
        other = copy(self)
        other._memory = copied(self._memory)
        other._memory.guide[:] = 0
        other._stages = {name: each.copy() for name, each in self._stages.items() if each is not self._guide}
        return other

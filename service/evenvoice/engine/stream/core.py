"""The workings of a `Processor`: a front, if the input needs one, and behind it the processor of one signal.

A core takes samples that are checked and on the int16 scale, and leaves its warnings in the frames. It does not load
the kernels beforehand, so `warmup.py` can use it to do that.

A `shape` here is that of one instant's samples: () for mono, and otherwise (channels,).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from evenvoice.config import PRIMED, UNSTATED, Config, check_layout_fits, stated_layout, with_defaults
from evenvoice.engine import mono
from evenvoice.engine.compiled.records import Floats, allocate
from evenvoice.engine.enhance import focus
from evenvoice.engine.enhance.profiles import Voices
from evenvoice.engine.front.front import Front
from evenvoice.engine.front.survey.evidence import WINDOW
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.mono import Given, MonoProcessor
from evenvoice.engine.stream.assembly import FrameAssembler
from evenvoice.engine.stream.blocks import take
from evenvoice.engine.stream.frames import NOTHING, Frames
from evenvoice.engine.stream.talkers import Talkers
from evenvoice.errors import AudioError


class Core:
    def __init__(self, config: Config, model: Model, learned: Learned, is_primer: bool = False) -> None:
        """`config` has its defaults filled in. A primer's output is not used, so it has no processors for talkers."""
        self.config = config
        self.rate = config.sample_rate or config.output_rate
        self.mono = MonoProcessor(config, model, learned)
        self.front: Front | None = None
        self.shape: tuple[int, ...] | None = None  # None until the first samples.
        self._model = model
        self._learned = learned
        self._assembler = FrameAssembler(config)
        self._talkers = Talkers(config, model, learned) if config.split and not is_primer else None
        self._is_focused = config.focus == "near"
        self._next_frame: int | None = None  # Indexes the front's readings. None between utterances.

    def open(self, shape: tuple[int, ...], rate: int) -> Front | None:
        """Make ready for input of that shape and rate, and return its front, if it needs one."""
        channels = math.prod(shape)
        layout = stated_layout(self.config.layout) or UNSTATED * channels
        check_layout_fits(layout, channels)
        if self._next_frame is not None and self.shape is not None and shape != self.shape:
            raise AudioError(
                f"These samples have {channels} channels, and those before them had {math.prod(self.shape)}. "
                "Call flush before the number changes."
            )
        self.shape = shape
        if channels == 1 and rate == self.config.output_rate:
            self.front = None
        elif not self.front or (self.front.stated, self.front.rate) != (layout, rate):
            self.front = Front(self.config, layout, rate, self._model, self._learned.focus)
            self.mono.take_from(self.front.handle)
        self.mono.expect_dereverberated(self._dereverberates)
        return self.front

    def begin(self, shape: tuple[int, ...], rate: int) -> None:
        """`open`, and begin an utterance unless one is under way."""
        self.open(shape, rate)
        if self._next_frame is None:
            self._next_frame = 0

    def push(self, samples: Floats) -> Frames:
        if self._next_frame is None or samples.shape[1:] != self.shape:
            if not len(samples):
                return self._with_findings(self._frames_of(self.mono.push(NOTHING), False))
            self.begin(samples.shape[1:], self.rate)
        front = self.front
        if not front:
            return self._frames_of(self.mono.push(samples), False)
        if len(samples) <= front.room:
            return self._through_front(front, self.mono.push(samples.ravel(), False, front.expect(len(samples))))
        parts = []
        while len(samples):  # The front's room ends where the survey's next glance is due.
            piece, samples = samples[: front.room], samples[front.room :]
            parts.append(self.push(piece))
        return Frames.join(parts)

    def flush(self) -> Frames:
        owed = self.front.push(NOTHING, True) if self.front else NOTHING
        frames = self._with_findings(self._frames_of(self.mono.push(owed, True), True))
        self.mono.begin()
        self._next_frame = None
        return frames

    def forget(self) -> None:
        if self._is_focused:
            self._learned.focus = allocate(Voices)
        if self._is_focused and self._talkers:
            self._talkers.forget_voices()
        if self.front:
            self.front.forget_bystanders()

    def surveyed(self, blocks: Iterator[Floats]) -> Iterator[Floats]:
        """Have the survey read ahead in a recording at the preset's rate, and return all its blocks for `push`."""
        held = take(blocks, 1)
        if not held or held[0].ndim == 1 or self._next_frame is not None:
            return chain(held, blocks)
        front = self.open(held[0].shape[1:], self.config.output_rate)
        assert front
        size = round(WINDOW * self.config.output_rate)
        unheard = held[0]
        for _ in range(math.ceil(PRIMED / WINDOW)):
            if more := take(blocks, size - len(unheard)):
                held += more
                unheard = np.concatenate([unheard, *more])
            window, unheard = unheard[:size], unheard[size:]
            if not len(window) or not front.look_ahead(window):
                break
        front.follow_survey()
        return chain(held, blocks)

    def prime(self, blocks: list[Floats], rate: int) -> None:
        """Learn from `blocks`, which are at the preset's rate. `rate` is that of the input which will follow."""
        if not any(map(len, blocks)):
            return
        shape = blocks[0].shape[1:]
        self.open(shape, rate)
        primer = self.new_primer(replace(self.config, sample_rate=None), shape)
        for block in primer.surveyed(iter(blocks)):
            primer.push(block)
        self.learn_from(primer)

    def new_primer(self, config: Config, shape: tuple[int, ...]) -> "Core":
        """A second core that shares this one's `Learned`. It hears audio without touching the frames held here."""
        needs_audio = config.audio and config.target == "neural"  # Only WPE learns from the audio output.
        primer = Core(with_defaults(replace(config, audio=needs_audio)), self._model, self._learned, is_primer=True)
        primer.open(shape, primer.rate)
        if self.front and primer.front:
            primer.front.learn_from(self.front)
        return primer

    def learn_from(self, primer: "Core") -> None:
        """End the priming, and take over what the primer's front has learned."""
        primer.flush()
        focus.expect_talker(self._learned.focus, primer._dereverberates)
        if self.front and primer.front:
            self.front.learn_from(primer.front)
            self.mono.expect_dereverberated(self._dereverberates)

    @property
    def _dereverberates(self) -> bool:
        return bool(self.front and self.front.dereverberates)

    def _through_front(self, front: Front, given: Given) -> Frames:
        """Finish a push whose compiled call began with the front."""
        frames = self._frames_of(given, False)
        is_glance_due = not front.room
        front.note(given[-1])
        if is_glance_due:
            self._after_glance(front)
        return self._with_findings(frames)

    def _after_glance(self, front: Front) -> None:
        """Glances fall at fixed times of the audio, so what changes here cannot depend on how the input is cut."""
        self.mono.expect_dereverberated(front.dereverberates)
        if self._talkers:
            self._talkers.start_from(self._learned)
        if self._is_focused and front.rules_out_bystander:
            self._learned.focus.remaining = 0
            self._learned.focus.overlap = 0

    def _frames_of(self, given: Given, last: bool) -> Frames:
        """The mono signal's frames. Input with several channels adds the front's readings, and the talkers' turns."""
        frames = self._assembler.assemble(given, last)
        front = self.front
        if not (self.shape and front) or self._next_frame is None:
            return frames
        count = len(frames.features)
        if front.has_meter:
            frames.echo_delay, frames.erle_db = front.readings(self._next_frame, count)
        if self._is_focused:
            frames.dropped = np.maximum(frames.dropped, front.dropped(self._next_frame, count))
        if self._talkers:
            stretches = front.stretches(last)
            if stretches or last:
                frames.turns = self._talkers.push(stretches, front.dereverberates, last)
        self._next_frame += count
        return frames

    def _with_findings(self, frames: Frames) -> Frames:
        front = self.front
        if self.shape and front:
            frames.channels = front.channels
            frames.warnings = front.warnings
            front.warnings = ()
        return frames


def push_batched(cores: Sequence[Core], blocks: Sequence[Floats]) -> list[Frames]:
    """What each core's `push` would give for its block. Consecutive pushes share one compiled call where they can."""
    results: list[Frames] = []
    batch: list[Core] = []
    pushes: list[tuple[MonoProcessor, Floats, int]] = []

    def push_batch() -> None:
        if not batch:
            return
        for core, given in zip(batch, mono.push_together(pushes), strict=True):
            results.append(core._through_front(core.front, given) if core.front else core._frames_of(given, False))
        batch.clear()
        pushes.clear()

    for core, block in zip(cores, blocks, strict=True):
        front = core.front
        is_under_way = core._next_frame is not None and block.shape[1:] == core.shape
        reaches_glance = front and len(block) >= front.room
        if is_under_way and not reaches_glance:
            batch.append(core)
            pushes.append((core.mono, block.ravel(), front.expect(len(block)) if front else 0))
        else:
            push_batch()
            results.append(core.push(np.array(block, np.float32)))
    push_batch()
    return results

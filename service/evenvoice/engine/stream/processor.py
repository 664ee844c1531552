"""The processor that users call: a front, if the input needs one, and behind it the processor of one signal."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evenvoice.config import PRIMED, UNSTATED, Config, check_layout_fits, stated_layout, with_defaults
from evenvoice.engine import mono
from evenvoice.engine.compiled.records import Floats, allocate
from evenvoice.engine.enhance import focus, mask_network
from evenvoice.engine.enhance.profiles import Voices
from evenvoice.engine.front.front import Front
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.engine.front.survey.evidence import WINDOW
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.mono import Given, MonoProcessor
from evenvoice.engine.outputs.deltas import DeltasAndStats
from evenvoice.engine.spectrum.resample import Resampler
from evenvoice.engine.stream.frames import LIKELY, NOTHING, Frames
from evenvoice.engine.stream.state import export_state, import_state
from evenvoice.engine.stream.talkers import Talkers
from evenvoice.errors import AudioError, AudioWarning, ConfigError
from evenvoice.presets import FRAME_SHIFT


def checked_config(config: Any) -> Config:
    if not isinstance(config, Config | None):
        raise ConfigError(f"The settings must be a Config, not a {type(config).__name__}. Pass Config(...).")
    return config or Config()


class Processor:
    """Normalizes one stream of audio for noise and speaker, as it arrives.

    The output does not depend on how the input is cut into pushes. A frame leaves 40 ms after its
    window ends; each order of deltas adds 20 ms, and resampling 4 to 6 ms. Use a processor from
    one thread at a time. Different processors run in parallel, since the work releases the GIL.
    """

    def __init__(self, config: Config | None = None, state: dict[str, Any] | None = None) -> None:
        """`state`, from `Processor.state`, lets this one start with what another had learned."""
        from evenvoice.engine.stream.warmup import warm_up_once  # It runs processors itself.

        config = with_defaults(checked_config(config))
        model, learned = model_for(config), import_state(state, config.preset)
        warm_up_once(config)
        self._build(config, model, learned)
        self._mono.handle()

    @property
    def config(self) -> Config:
        """The settings in force, with the defaults filled in."""
        return self._config

    def prime(self, samples: ArrayLike) -> None:
        """Learn the channels, the noise, the room and the speaker from `samples`, and give no output.

        A short recording comes out far better if it is heard this way first. Frames that are held stay held.
        """
        checked = self._checked(samples)
        self._prime(list(_at_output_rate(self._config, [checked])), self._rate)

    def push(self, samples: ArrayLike) -> Frames:
        """Take any number of samples, int16 or floats in [-1, 1], and return the frames that are ready.

        They are mono, or (samples, channels). If they are refused, the processor is left as it was.
        """
        return warn_of(self._run(self._checked(samples)))

    def flush(self) -> Frames:
        """End the utterance, and return its remaining frames. What was learned of noise and speaker is kept."""
        return warn_of(self._finish())

    def process(self, samples: ArrayLike) -> Frames:
        """`push` and then `flush`: all the frames of one utterance."""
        return Frames.join([self.push(samples), self.flush()])

    def forget(self) -> None:
        """Have the focus forget the talker and the bystander, and keep every voice until it has new evidence."""
        if self._config.focus == "near":
            self._learned.focus = allocate(Voices)
        if self._front:
            self._front.forget_bystanders()

    def state(self) -> dict[str, Any]:
        """What has been learned, as a few kilobytes of JSON-ready data.

        Taken after `flush`, it lets a new processor go on exactly as this one does. Taken within an
        utterance, it leaves out the frames that are still held.
        """
        return export_state(self._learned, self._config.preset)

    def _build(self, config: Config, model: Model, learned: Learned) -> None:
        self._config = config
        self._model = model
        self._learned = learned
        self._mono = MonoProcessor(config, model, learned)
        self._rate = config.sample_rate or config.output_rate
        self._front: Front | None = None
        self._shape: tuple[int, ...] | None = None  # Of one instant's samples, once some have come.
        self._frames: int | None = None  # That the front has had readings for in this utterance, once that has begun.
        self._deltas = DeltasAndStats(config.deltas, config.dim // (1 + config.deltas)) if config.deltas else None
        self._talkers = Talkers(config, model, learned) if config.split else None
        self._is_focused = config.focus == "near"

    def _checked(self, samples: ArrayLike) -> Floats:
        checked = on_int16_scale(samples)
        if checked.ndim > 1 and len(checked) == 1 and self._shape == ():  # A row, as PyTorch keeps mono audio.
            return checked.ravel()
        return checked

    def _open(self, shape: tuple[int, ...], rate: int) -> None:
        """Make ready for input of which one instant has that shape."""
        channels = math.prod(shape)
        layout = stated_layout(self._config.layout) or UNSTATED * channels
        check_layout_fits(layout, channels)
        if self._frames is not None and self._shape is not None and shape != self._shape:
            raise AudioError(
                f"These samples have {channels} channels, and those before them had {math.prod(self._shape)}. "
                "Call flush before the number changes."
            )
        self._shape = shape
        if channels == 1 and rate == self._config.output_rate:
            self._front = None
        elif not self._front or (self._front.stated, self._front.rate) != (layout, rate):
            self._front = Front(self._config, layout, rate, self._model, self._learned.focus)
            self._mono.take_from(self._front.handle)
        self._mono.expect_dereverberated(bool(self._front and self._front.dereverberates))

    def _begin(self, samples: Floats, rate: int) -> None:
        """Begin an utterance with these samples, unless one is under way."""
        self._open(samples.shape[1:], rate)
        self._frames = self._frames or 0

    def _prime(self, blocks: list[Floats], rate: int) -> None:
        """`blocks` are at the preset's rate. Another processor hears them, and teaches this one all that it learns."""
        if not any(map(len, blocks)):
            return
        self._open(blocks[0].shape[1:], rate)
        other = self._primer(replace(self._config, sample_rate=None), blocks[0].shape[1:])
        for block in _surveyed(other, iter(blocks)):
            other._run(block)
        self._learn_from(other)

    def _primer(self, config: Config, shape: tuple[int, ...]) -> "Processor":
        for_wpe = config.audio and config.target == "neural"  # Only WPE learns from the audio output.
        other = processor_on(replace(config, audio=for_wpe), self._model, self._learned)
        other._talkers = None
        other._open(shape, other._rate)
        if self._front and other._front:
            other._front.learn_from(self._front)
        return other

    def _learn_from(self, other: "Processor") -> None:
        other._finish()
        focus.expect_talker(self._learned.focus, bool(other._front and other._front.dereverberates))
        if self._front and other._front:
            self._front.learn_from(other._front)
            self._mono.expect_dereverberated(self._front.dereverberates)

    def _run(self, samples: Floats) -> Frames:
        if self._frames is None or samples.shape[1:] != self._shape:
            if not len(samples):
                return self._with_findings(self._frames_of(self._mono.push(NOTHING), False))
            self._begin(samples, self._rate)
        if not (front := self._front):
            return self._frames_of(self._mono.push(samples), False)
        if len(samples) <= front.room:
            return self._through_front(self._mono.push(samples.ravel(), False, front.expect(len(samples))))
        parts = []
        while len(samples):  # The survey looks between the pieces.
            piece, samples = samples[: front.room], samples[front.room :]
            parts.append(self._run(piece))
        return Frames.join(parts)

    def _through_front(self, given: Given) -> Frames:
        assert self._front
        frames = self._frames_of(given, False)
        is_surveyed = not self._front.room
        self._front.note(given[-1])
        if is_surveyed:
            self._after_glance(self._front)
        return self._with_findings(frames)

    def _after_glance(self, front: Front) -> None:
        self._mono.expect_dereverberated(front.dereverberates)
        if self._talkers:
            self._talkers.start_from(self._learned)
        if self._is_focused and front.rules_out_bystander:
            self._learned.focus.remaining = self._learned.focus.overlap = 0

    def _finish(self) -> Frames:
        owed = self._front.push(NOTHING, True) if self._front else NOTHING
        frames = self._with_findings(self._frames_of(self._mono.push(owed, True), True))
        self._mono.begin()
        self._frames = None
        return frames

    def _frames_of(self, given: Given, last: bool) -> Frames:
        features, stats, audio, _ = given
        if self._deltas:
            features, stats = self._deltas.push(features, stats, last)
        frames = Frames(features, stats[0], stats[1], stats[2], audio, stats[3], NOTHING, NOTHING)
        if self._shape and (front := self._front) and self._frames is not None:
            if front.has_meter:
                frames.echo_delay, frames.erle_db = front.readings(self._frames, len(features))
            if self._is_focused:
                frames.dropped = np.maximum(frames.dropped, front.dropped(self._frames, len(features)))
            if self._talkers and ((stretches := front.stretches(last)) or last):
                frames.turns = self._talkers.push(stretches, last)
            self._frames += len(features)
        return frames

    def _with_findings(self, frames: Frames) -> Frames:
        if self._shape and (front := self._front):
            frames.channels = front.channels
            frames.warnings, front.warnings = front.warnings, ()
        return frames


def warn_of(frames: Frames) -> Frames:
    """For the library's calls. Every other way in passes on the frames' `warnings` in its own way."""
    for message in frames.warnings:
        warnings.warn(message, AudioWarning, stacklevel=3)
    return frames


def processor_on(config: Config, model: Model, learned: Learned) -> Processor:
    """A processor on any model, which keeps what it learns in `learned`."""
    processor = Processor.__new__(Processor)
    processor._build(with_defaults(config), model, learned)
    return processor


class LivePriming:
    """Primes a processor on audio as it arrives, and tells meanwhile when the talker speaks."""

    def __init__(self, processor: Processor, shape: tuple[int, ...]) -> None:
        """One instant of the audio has that `shape`."""
        self._processor = processor
        processor._open(shape, processor._rate)
        self._primer = processor._primer(replace(processor.config, focus="near"), shape)
        self._step = round(mask_network.STRIDE * FRAME_SHIFT * processor._rate)

    def push(self, samples: Floats) -> Floats:
        """Each frame's `speech`, or 0 where the focus network hears a bystander, even one that is not yet dropped."""
        memory: focus.Memory = self._primer._mono.bindings["focus"].memory
        tracks = [NOTHING]
        for start in range(0, len(samples), self._step):
            speech = push_quietly(self._primer, samples[start : start + self._step]).speech
            tracks.append(speech * (memory.work.talker > LIKELY))
        return np.concatenate(tracks)

    def finish(self) -> Processor:
        self._processor._learn_from(self._primer)
        return self._processor


def checked_samples(processor: Processor, samples: ArrayLike) -> Floats:
    """A caller's samples, as `push_quietly` takes them."""
    return processor._checked(samples)


def push_quietly(processor: Processor, samples: Floats) -> Frames:
    """`push`, of samples that are checked and on the int16 scale. The caller passes on the frames' `warnings`."""
    return processor._run(np.array(samples, np.float32))


def flush_quietly(processor: Processor) -> Frames:
    """`flush`. The caller passes on the frames' `warnings`."""
    return processor._finish()


def front_for(processor: Processor, shape: tuple[int, ...]) -> Front | None:
    """The front that will take input of which one instant has that shape, if any is needed."""
    processor._open(shape, processor._rate)
    return processor._front


def push_together(processors: Sequence[Processor], blocks: Sequence[Floats]) -> list[Frames]:
    """What `push` would give for each, by as few compiled calls as may be. The blocks are checked and scaled.

    A processor may come several times.
    """
    results: list[Frames] = []
    batch: list[Processor] = []
    pushes: list[tuple[MonoProcessor, Floats, int]] = []

    def run_batch() -> None:
        for each, given in zip(batch, mono.push_together(pushes) if batch else [], strict=True):
            results.append(each._through_front(given) if each._front else each._frames_of(given, False))
        batch.clear()
        pushes.clear()

    for processor, block in zip(processors, blocks, strict=True):
        front = processor._front
        if processor._frames is None or block.shape[1:] != processor._shape or (front and len(block) >= front.room):
            run_batch()
            results.append(push_quietly(processor, block))
        else:
            batch.append(processor)
            pushes.append((processor._mono, block.ravel(), front.expect(len(block)) if front else 0))
    run_batch()
    return results


def stream_utterance(
    processor: Processor, blocks: Iterable[Floats], prime: bool = False, is_live: bool = False
) -> Iterator[Frames]:
    """Push each block, and then flush. The caller passes on the frames' `warnings`.

    Unless the blocks are live, their channels are surveyed before the first is processed. With `prime`, the first
    `PRIMED` seconds are heard once beforehand.
    """
    config = processor.config
    resampled = _at_output_rate(config, map(on_int16_scale, blocks))
    if prime:
        first = _take(resampled, PRIMED * config.output_rate)
        processor._prime(_cut(first, PRIMED * config.output_rate), config.output_rate)
        resampled = chain(first, resampled)
    elif not is_live:
        resampled = _surveyed(processor, resampled)
    for block in resampled:
        processor._begin(block, config.output_rate)
        yield processor._run(block)
    yield processor._finish()


def _at_output_rate(config: Config, blocks: Iterable[Floats]) -> Iterator[Floats]:
    """So that they are small to hold. None is empty."""
    rate, resampler = config.sample_rate or config.output_rate, None
    for block in filter(len, blocks):
        if rate == config.output_rate:
            yield block
            continue
        resampler = resampler or Resampler(rate, config.output_rate, math.prod(block.shape[1:]))
        if len(resampled := resampler.push(block)):
            yield resampled
    if resampler and len(resampled := resampler.push(block[:0], True)):
        yield resampled


def _take(blocks: Iterator[Floats], samples: int) -> list[Floats]:
    """The next blocks, until they hold that many samples."""
    taken = []
    while samples > 0 and (block := next(blocks, None)) is not None:
        taken.append(block)
        samples -= len(block)
    return taken


def _cut(blocks: list[Floats], samples: int) -> list[Floats]:
    """Without what the last one has beyond that many samples in all."""
    excess = max(sum(map(len, blocks)) - samples, 0)
    return [*blocks[:-1], *(last[: len(last) - excess] for last in blocks[-1:])]


def _surveyed(processor: Processor, blocks: Iterator[Floats]) -> Iterator[Floats]:
    """The same blocks, which are at the preset's rate, once the front has heard enough of their start."""
    rate, held = processor.config.output_rate, _take(blocks, 1)
    if held and held[0].ndim > 1 and processor._frames is None:
        processor._open(held[0].shape[1:], rate)
        assert processor._front
        size, unheard = round(WINDOW * rate), held[0]
        for _ in range(math.ceil(PRIMED / WINDOW)):
            held += (more := _take(blocks, size - len(unheard)))
            unheard = np.concatenate([unheard, *more]) if more else unheard
            window, unheard = unheard[:size], unheard[size:]
            if not len(window) or not processor._front.look_ahead(window):
                break
        processor._front.follow_survey()
    return chain(held, blocks)

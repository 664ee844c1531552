"""The processor that users call, and the ways in which the rest of evenvoice drives one. `core.py` does the work."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evenvoice.config import PRIMED, Config, with_defaults
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.enhance import focus, mask_network
from evenvoice.engine.front.front import Front
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.stream.blocks import at_output_rate, take, trimmed
from evenvoice.engine.stream.core import Core, push_batched
from evenvoice.engine.stream.frames import NOTHING, Frames
from evenvoice.engine.stream.state import export_state, import_state
from evenvoice.engine.stream.warmup import warm_up_once
from evenvoice.errors import AudioWarning, ConfigError
from evenvoice.presets import FRAME_SHIFT, LIKELY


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
        config = with_defaults(checked_config(config))
        model = model_for(config)
        learned = import_state(state, config.preset)
        warm_up_once(config)
        self._build(config, model, learned)
        self._core.mono.handle()  # Link the pipeline now, so that the first push does not wait for that.

    @property
    def config(self) -> Config:
        """The settings in force, with the defaults filled in."""
        return self._core.config

    def prime(self, samples: ArrayLike) -> None:
        """Learn the channels, the noise, the room and the speaker from `samples`, and give no output.

        A short recording comes out far better if it is heard this way first. Frames that are held stay held.
        """
        blocks = at_output_rate(self.config, [checked_samples(self, samples)])
        self._core.prime(list(blocks), self._core.rate)

    def push(self, samples: ArrayLike) -> Frames:
        """Take any number of samples, int16 or floats in [-1, 1], and return the frames that are ready.

        They are mono, or (samples, channels). If they are refused, the processor is left as it was.
        """
        return warn_of(self._core.push(checked_samples(self, samples)))

    def flush(self) -> Frames:
        """End the utterance, and return its remaining frames. What was learned of noise and speaker is kept."""
        return warn_of(self._core.flush())

    def process(self, samples: ArrayLike) -> Frames:
        """`push` and then `flush`: all the frames of one utterance."""
        return Frames.join([self.push(samples), self.flush()])

    def forget(self) -> None:
        """Have the focus forget the talker and the bystander, and keep every voice until it has new evidence."""
        self._core.forget()

    def state(self) -> dict[str, Any]:
        """What has been learned, as a few kilobytes of JSON-ready data.

        Taken after `flush`, it lets a new processor go on exactly as this one does. Taken within an
        utterance, it leaves out the frames that are still held.
        """
        return export_state(self._learned, self.config.preset)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts from `state()`. The records themselves hold addresses, and so cannot leave this processor."""
        return type(self), (self.config, self.state())

    def _build(self, config: Config, model: Model, learned: Learned) -> None:
        self._core = Core(config, model, learned)
        self._learned = learned


def processor_on(config: Config, model: Model, learned: Learned) -> Processor:
    """A processor on any model, which keeps what it learns in `learned`. Its kernels are not loaded beforehand."""
    processor = Processor.__new__(Processor)
    processor._build(with_defaults(config), model, learned)
    return processor


def warn_of(frames: Frames) -> Frames:
    """Issue the frames' `warnings` to the library's caller. The commands and the service report them otherwise."""
    for message in frames.warnings:
        warnings.warn(message, AudioWarning, stacklevel=3)
    return frames


def checked_samples(processor: Processor, samples: ArrayLike) -> Floats:
    """A caller's samples, checked and on the int16 scale, as `push_quietly` takes them."""
    checked = on_int16_scale(samples)
    if checked.ndim > 1 and len(checked) == 1 and processor._core.shape == ():  # A row, as PyTorch keeps mono audio.
        return checked.ravel()
    return checked


def push_quietly(processor: Processor, samples: Floats) -> Frames:
    """`push`, of samples that are checked and on the int16 scale. The caller passes on the frames' `warnings`."""
    return processor._core.push(np.array(samples, np.float32))


def flush_quietly(processor: Processor) -> Frames:
    """`flush`. The caller passes on the frames' `warnings`."""
    return processor._core.flush()


def push_together(processors: Sequence[Processor], blocks: Sequence[Floats]) -> list[Frames]:
    """What `push_quietly` would give for each, in as few compiled calls as possible. A processor may come again."""
    return push_batched([processor._core for processor in processors], blocks)


def front_for(processor: Processor, shape: tuple[int, ...]) -> Front | None:
    """Make ready for samples whose `shape[1:]` is this, and return their front, if they need one."""
    return processor._core.open(shape, processor._core.rate)


def stream_utterance(
    processor: Processor, blocks: Iterable[Floats], prime: bool = False, is_live: bool = False
) -> Iterator[Frames]:
    """Push each block, and then flush. The caller passes on the frames' `warnings`.

    Unless the blocks are live, their channels are surveyed before the first is processed. With `prime`, the first
    `PRIMED` seconds are heard once beforehand.
    """
    core = processor._core
    rate = core.config.output_rate
    resampled = at_output_rate(core.config, map(on_int16_scale, blocks))
    if prime:
        opening = take(resampled, PRIMED * rate)
        core.prime(trimmed(opening, PRIMED * rate), rate)
        resampled = chain(opening, resampled)
    elif not is_live:
        resampled = core.surveyed(resampled)
    for block in resampled:
        core.begin(block.shape[1:], rate)
        yield core.push(block)
    yield core.flush()


class LivePriming:
    """Primes a processor on audio as it arrives, and tells meanwhile when the talker speaks."""

    def __init__(self, processor: Processor, shape: tuple[int, ...]) -> None:
        """`shape` is the samples' `shape[1:]`."""
        core = processor._core
        core.open(shape, core.rate)
        self._processor = processor
        self._primer = core.new_primer(replace(core.config, focus="near"), shape)
        self._samples_per_step = round(mask_network.STRIDE * FRAME_SHIFT * core.rate)  # Of the focus network.

    def push(self, samples: Floats) -> Floats:
        """Each frame's `speech`, or 0 where the focus network hears a bystander, even one that is not yet dropped."""
        memory: focus.Memory = self._primer.mono.bindings["focus"].memory
        parts = [NOTHING]
        for start in range(0, len(samples), self._samples_per_step):  # The network keeps only its latest answer.
            block = np.array(samples[start : start + self._samples_per_step], np.float32)
            speech = self._primer.push(block).speech
            parts.append(speech if memory.work.talker > LIKELY else np.zeros_like(speech))
        return np.concatenate(parts)

    def finish(self) -> Processor:
        self._processor._core.learn_from(self._primer)
        return self._processor

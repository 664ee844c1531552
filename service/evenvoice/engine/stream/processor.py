"""The streaming processor, which does all of evenvoice's signal work, and the one compiled call that advances it."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evenvoice.config import PRIMED, Config, preset_of, with_defaults
from evenvoice.engine import pipeline
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import direct, kernel
from evenvoice.engine.compiled.records import Floats, Record, allocate
from evenvoice.engine.compiled.stages import HANDLE, Binding
from evenvoice.engine.enhance import focus
from evenvoice.engine.enhance.profiles import Voices
from evenvoice.engine.estimate import RING
from evenvoice.engine.front.echo import Echo
from evenvoice.engine.front.front import Front
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.engine.model.file import Model
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.model.tables import build_tables
from evenvoice.engine.outputs import filter_bank, model_bands, scale_cepstrum
from evenvoice.engine.outputs.deltas import Deltas
from evenvoice.engine.pipeline import FRAME_STATS
from evenvoice.engine.stream import guide
from evenvoice.engine.stream.frames import NOTHING, Frames
from evenvoice.engine.stream.state import Learned, export_state, import_state
from evenvoice.errors import AudioWarning, ConfigError
from evenvoice.presets import PRESETS, Seconds

# A job is a stream's handle, the samples that go in, the floats that are set aside for what comes out, and the two
# counts of `pipeline.advance`.
_SAMPLES, _FLOATS, _FRAMES, _AUDIO, _JOB_SIZE = range(HANDLE, HANDLE + 5)
_HELD = RING + 2  # Hops that the look-ahead and a window can hold back until the utterance ends.
_FLOAT32 = np.dtype(np.float32)
# Of playing with no echo, after which the user is warned: in the middle of an utterance, and at its end.
_UNHEARD_LIVE: Seconds = 5
_UNHEARD_AT_END: Seconds = 1
_UNHEARD = (
    "The reference was never heard in the microphone, so no echo is cancelled. That is right with headphones. "
    "Otherwise the reference may be late or the layout wrong, and `evenvoice channels` proposes one."
)

Output = Callable[[Config, Record, Record], Binding]
"""Binds a feature output's stage, given the model's tables and what is learned."""


@kernel
def _advance(jobs: Floats, samples: Floats, last: bool, out: Floats) -> None:
    """The streams' samples lie end to end, and so do their results."""
    for job in jobs:
        stages.run(job, samples[: job[_SAMPLES]], last, out[: job[_FLOATS]], job[_FRAMES:])
        samples, out = samples[job[_SAMPLES] :], out[job[_FLOATS] :]


def checked_config(config: Any) -> Config:
    if not isinstance(config, Config | None):
        raise ConfigError(f"The settings must be a Config, not a {type(config).__name__}. Pass Config(...).")
    return config or Config()


def _output_for(config: Config) -> tuple[Output, int]:
    preset, width = preset_of(config), config.dim // (1 + config.deltas)
    if config.features == "scale-cepstrum":
        return scale_cepstrum.bind, width
    return model_bands.bind if preset == PRESETS[preset.model] else filter_bank.bind, width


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
        self._build(config, model, learned, *_output_for(config))
        self._link()

    @property
    def config(self) -> Config:
        """The settings in force, with the defaults filled in."""
        return self._config

    def prime(self, samples: ArrayLike) -> None:
        """Learn the noise, the room and the speaker from `samples`, as from an utterance, and give no output.

        A short recording comes out far better if it is heard this way first. Frames that are held stay held.
        """
        rehearsal = self._rehearsal()
        rehearsal._run(on_int16_scale(samples, self._config.layout), False)
        rehearsal._finish()

    def push(self, samples: ArrayLike) -> Frames:
        """Take any number of samples, int16 or floats in [-1, 1], and return the frames that are ready.

        They are mono, or with a layout (samples, channels). If they are refused, the processor is left as it was.
        """
        return warn_of(self._run(on_int16_scale(samples, self._config.layout), False))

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
        if self._guide:
            self._guide.forget()

    def state(self) -> dict[str, Any]:
        """What has been learned, as a few kilobytes of JSON-ready data.

        Taken after `flush`, it lets a new processor go on exactly as this one does. Taken within an
        utterance, it leaves out the frames that are still held.
        """
        return export_state(self._learned, self._config.preset)

    def _rehearsal(self) -> "Processor":
        """Another processor, with a signal of its own, that teaches this one all that it learns."""
        for_wpe = self._config.audio and self._config.target == "neural"  # Only WPE learns from the audio output.
        other = processor_on(replace(self._config, audio=for_wpe), self._model, self._learned)
        other._front.share_learning(self._front)
        if other._guide and self._guide:
            other._guide._learned = self._guide._learned
            other._guide._begin()
        return other

    def _build(self, config: Config, model: Model, learned: Learned, output: Output, width: int) -> None:
        self._config, self._model, self._learned, self._output, self._width = config, model, learned, output, width
        remove_dc_offset = config.noise != "none"  # With no compensation, the features are exactly the preset's.
        self._tables = build_tables(model, remove_dc_offset, config.warp_method, config.warp_domain)
        self._guide = _guide_for(config, model, learned) if (config.layout or "").count("M") > 1 else None
        self._front, self._hop = (
            Front(config, self._guide._masks_of if self._guide else None),
            PRESETS[config.preset].hop,
        )
        self._floats_per_frame = width + FRAME_STATS + config.audio * self._hop
        self._deltas = Deltas(config.deltas, width) if config.deltas else None
        self._late_stats = np.empty((FRAME_STATS, 0), _FLOAT32)
        self._has_warned = False
        self._job = np.zeros((1, _JOB_SIZE), np.intp)
        self._counts = self._job[0].data  # Quicker to set than the array.
        self._begin()

    def _begin(self) -> None:
        """Each utterance has new memory, so that nothing but `learned` can reach from one into the next."""
        features = self._output(self._config, self._tables, self._learned)
        in_array = self._guide is not None or self._output is guide.bind
        self._bindings = pipeline.bind(self._config, self._tables, self._learned, features, self._width, in_array)
        self._job[:] = 0

    def _link(self) -> None:
        """It is put off until needed, so that one process can compile `advance` while another compiles the rest."""
        stages.link(self._job[0], self._bindings["advance"], self._learned)

    def _plan(self, samples: int, last: bool) -> int:
        """Set the job, and return the most frames that can come out. One more covers the first frame's longer audio."""
        counts, room = self._counts, -(-samples // self._hop) + (_HELD if last else 1)
        if not counts[0]:
            self._link()
        counts[_SAMPLES], counts[_FLOATS], counts[_FRAMES] = samples, room * self._floats_per_frame, room
        return room

    def _run(self, samples: Floats, last: bool) -> Frames:
        return self._run_resampled(self._front.resample(samples, last), last)

    def _run_resampled(self, signal: Floats, last: bool) -> Frames:
        samples, counts = self._front.combine(signal, last), self._counts
        room = self._plan(len(samples), last)
        direct[_advance](self._job, samples, last, out := np.empty(counts[_FLOATS], _FLOAT32))
        frames = self._frames_in(out, 0, room, counts[_FRAMES], counts[_AUDIO], last)
        return self._with_echo(frames, last) if self._front.echo else frames

    def _finish(self) -> Frames:
        frames = self._run(on_int16_scale(NOTHING, self._config.layout), True)
        self._begin()
        return frames

    def _masks_of(self, samples: Floats) -> Floats:
        return self._run(np.ascontiguousarray(samples), False).features

    def _frames_in(self, out: Floats, start: int, room: int, count: int, samples: int, last: bool) -> Frames:
        features, at = out[start : start + count * self._width].reshape(count, self._width), start + room * self._width
        speech, snr, dropped, sound = at + room, at + 2 * room, at + 3 * room, at + FRAME_STATS * room
        audio = out[sound : sound + samples] if samples else NOTHING
        if self._deltas:  # They hold the features back, and the rest waits with them.
            features = self._deltas.push(features, last)
            stats = np.concatenate((self._late_stats, out[at:sound].reshape(FRAME_STATS, room)[:, :count]), axis=1)
            stats, self._late_stats = stats[:, : len(features)], stats[:, len(features) :].copy()
            return Frames(features, stats[0], stats[1], stats[2], audio, stats[3], NOTHING, NOTHING)
        return Frames(
            features,
            out[at : at + count],
            out[speech : speech + count],
            out[snr : snr + count],
            audio,
            out[dropped : dropped + count],
            NOTHING,
            NOTHING,
        )

    def _with_echo(self, frames: Frames, last: bool) -> Frames:
        """With its letters swapped, a layout would give the loudspeaker's sound in the talker's place, so say so."""
        device = self._front.device
        assert device and device.echo
        frames.echo_delay, frames.erle_db = device.take_readings(len(frames), last)
        if not self._has_warned and device.echo.unheard_for > (_UNHEARD_AT_END if last else _UNHEARD_LIVE):
            self._has_warned = True
            frames.warnings = (_UNHEARD,)
        return frames


def warn_of(frames: Frames) -> Frames:
    """For the library's calls. Every other way in passes on the frames' `warnings` in its own way."""
    for message in frames.warnings:
        warnings.warn(message, AudioWarning, stacklevel=3)
    return frames


def processor_on(config: Config, model: Model, learned: Learned, output: tuple[Output, int] | None = None) -> Processor:
    """A processor on any model, which keeps what it learns in `learned`. `output` comes with the width of its rows."""
    config = with_defaults(config)
    processor = Processor.__new__(Processor)
    processor._build(config, model, learned, *(output or _output_for(config)))
    return processor


def _guide_for(config: Config, model: Model, learned: Learned) -> Processor:
    """It starts from the voices that are known. The rest was learned behind the beam, where there is less noise."""
    own = allocate(Learned)
    own.focus = learned.focus
    plain = Config(preset=PRESETS[config.preset].model, focus=config.focus, warp="none")  # type: ignore[arg-type]
    return processor_on(plain, model, own, (guide.bind, guide.WIDTH))


def talker_probability(processor: Processor) -> float:
    """That the last frame's voice is no bystander's, by the focus network alone. It needs `focus="near"`."""
    memory: focus.Memory = processor._bindings["focus"].memory
    return float(memory.work.talker)


def push_quietly(processor: Processor, samples: Floats) -> Frames:
    """`push`, of samples that are checked and on the int16 scale. The caller passes on the frames' `warnings`."""
    return processor._run(samples, False)


def flush_quietly(processor: Processor) -> Frames:
    """`flush`. The caller passes on the frames' `warnings`."""
    return processor._finish()


def echo_canceller(processor: Processor) -> Echo | None:
    return processor._front.echo


def push_together(processors: Sequence[Processor], blocks: Sequence[Floats]) -> list[Frames]:
    """What `push` would give for each, by one compiled call. The blocks are checked, and on the int16 scale.

    A processor may come several times. The results share one array's memory.
    """
    blocks = [processor._front.push(block) for processor, block in zip(processors, blocks, strict=True)]
    packed, places, end = bytearray(), [], 0
    for processor, block in zip(processors, blocks, strict=True):
        places.append((processor, end, processor._plan(len(block), False)))
        packed += processor._counts
        end += processor._counts[_FLOATS]
    jobs, out = np.frombuffer(packed, np.intp).reshape(-1, _JOB_SIZE), np.empty(end, _FLOAT32)
    direct[_advance](jobs, np.concatenate(blocks, dtype=_FLOAT32), False, out)
    given = zip(places, jobs[:, _FRAMES:].tolist(), strict=True)
    results = [each._frames_in(out, start, room, count, n, False) for (each, start, room), (count, n) in given]
    for processor, frames in zip(processors, results, strict=True):
        if processor._front.echo:
            processor._with_echo(frames, False)
    return results


def stream_utterance(processor: Processor, blocks: Iterable[Floats], prime: bool = False) -> Iterator[Frames]:
    """Push each block, and then flush. With `prime`, the first `PRIMED` seconds are heard once beforehand.

    The caller passes on the frames' `warnings`.
    """
    blocks = iter(blocks)
    if prime:
        for signal in _prime_on_first(processor, blocks):
            yield processor._run_resampled(signal, False)
    for block in blocks:
        yield processor._run(on_int16_scale(block, processor.config.layout), False)
    yield processor._finish()


def _prime_on_first(processor: Processor, blocks: Iterator[Floats]) -> list[Floats]:
    """Returns the blocks that it took, with only the channels in use and at the preset's rate, so they are small."""
    config, rehearsal, taken = processor.config, processor._rehearsal(), []
    lacking = PRIMED * (config.sample_rate or config.output_rate)
    while lacking > 0 and (block := next(blocks, None)) is not None:
        samples = on_int16_scale(block, config.layout)
        rehearsal._run(samples[:lacking], False)
        taken.append(processor._front.resample(samples))
        lacking -= len(samples)
    rehearsal._finish()
    return taken

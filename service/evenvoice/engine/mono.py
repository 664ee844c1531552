"""The processor of one signal at the preset's rate. It knows of no channels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config, preset_of, with_defaults
from evenvoice.engine import pipeline
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import direct, kernel
from evenvoice.engine.compiled.records import Floats, Integers, Record, part_of
from evenvoice.engine.compiled.stages import HANDLE, Binding
from evenvoice.engine.estimate import RING
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.model.tables import build_tables
from evenvoice.engine.outputs import filter_bank, model_bands, scale_cepstrum
from evenvoice.engine.pipeline import FRAME_STATS
from evenvoice.presets import PRESETS

# A job is a row of integers that describes one push. It begins with the handles of the processor and of its source.
# Then come the numbers of floats that go in and that are set aside for the results. The last three count frames, audio
# samples and the source's samples: the call reads the frames' and the source's as limits, and sets all three.
_SOURCE = HANDLE
_FLOATS_IN, _FLOATS_OUT, _FRAMES, _AUDIO, _SIGNAL, _JOB_SIZE = range(2 * HANDLE, 2 * HANDLE + 6)
_HELD = RING + 2  # Hops that the look-ahead and a window can hold back until the utterance ends.
_FLOAT32 = np.dtype(np.float32)


class Output(NamedTuple):
    """A feature output."""

    bind: Callable[[Config, Record, Record], Binding]  # Takes the config, the model's tables, and what is learned.
    width: int  # Floats in a frame.
    part: str | None = None  # The field of `Learned` that `bind` and its stage are given, or None for the whole.


Given = tuple[Floats, Floats, Floats, int]
"""Features, a row for each of `FRAME_STATS`, audio, and the number of samples that the source gave."""


def output_for(config: Config) -> Output:
    preset = preset_of(config)
    width = config.dim // (1 + config.deltas)
    if config.features == "scale-cepstrum":
        return Output(scale_cepstrum.bind, width, "scale_cepstrum")
    if preset == PRESETS[preset.model]:
        return Output(model_bands.bind, width)
    return Output(filter_bank.bind, width, "filter_bank")


@kernel
def _advance(jobs: Integers, samples: Floats, last: bool, out: Floats) -> None:
    """The jobs' samples lie end to end, and so do their results."""
    for job in jobs:
        signal = samples[: job[_FLOATS_IN]]
        results = out[: job[_FLOATS_OUT]]
        if job[_SIGNAL]:
            made = results[-job[_SIGNAL] :]
            stages.call(job[_SOURCE:], signal, last, made, job[_SIGNAL:])
            signal = made[: job[_SIGNAL]]
        stages.call(job, signal, last, results, job[_FRAMES:])
        samples = samples[job[_FLOATS_IN] :]
        out = out[job[_FLOATS_OUT] :]


class MonoProcessor:
    """Takes float32 samples on the int16 scale, and keeps what it learns in `learned`.

    It may be given a source: a stage that makes its signal out of other samples, within the same compiled call.
    """

    def __init__(self, config: Config, model: Model, learned: Learned, output: Output | None = None) -> None:
        self.config = config = with_defaults(config)
        self.learned = learned
        self._output = output or output_for(config)
        self._width = self._output.width
        remove_dc_offset = config.noise != "none"  # With no compensation, the features are exactly the preset's.
        self._tables = build_tables(model, remove_dc_offset, config.warp_method, config.warp_domain)
        self._hop = PRESETS[config.preset].hop
        self._floats_per_frame = self._width + FRAME_STATS + (self._hop if config.audio else 0)
        self._dereverberated = False
        self._job = np.zeros((1, _JOB_SIZE), np.intp)
        self._job_view = self._job[0].data  # A memoryview's items are quicker to set than an array's.
        self.begin()

    def begin(self) -> None:
        """Each utterance has new memory, so that nothing but `learned` can reach from one into the next."""
        output = self._output
        output_learned = part_of(self.learned, output.part) if output.part else self.learned
        features = output.bind(self.config, self._tables, output_learned)
        self.bindings = pipeline.bind(self.config, self._tables, self.learned, features, output_learned, self._width)
        self._job[0, :HANDLE] = 0
        self.expect_dereverberated(self._dereverberated)

    def handle(self) -> NDArray[np.intp]:
        """The handle of `pipeline.advance`. It is linked late, so that another process can compile it meanwhile."""
        if not self._job_view[0]:
            stages.link(self._job[0], self.bindings["advance"], self.learned)
        return self._job[0, :HANDLE]

    def take_from(self, source: NDArray[np.intp]) -> None:
        self._job[0, _SOURCE : _SOURCE + HANDLE] = source

    def expect_dereverberated(self, dereverberated: bool) -> None:
        self._dereverberated = dereverberated
        pipeline.expect_dereverberated(self.config, self.bindings, dereverberated)

    def push(self, samples: Floats, last: bool = False, from_source: int = 0) -> Given:
        """If `from_source` is not 0, `samples` are the source's input, and it will give at most so many."""
        job = self._job_view
        capacity = self._plan(len(samples), last, from_source)
        out = np.empty(job[_FLOATS_OUT], _FLOAT32)
        direct[_advance](self._job, samples, last, out)
        return self._given(out, 0, capacity, job[_FRAMES], job[_AUDIO], job[_SIGNAL])

    def _plan(self, floats: int, last: bool, from_source: int) -> int:
        """Set the job, and return the most frames that can come out. One more covers the first frame's longer audio."""
        job = self._job_view
        if not job[0]:
            self.handle()
        hops = -(-(from_source or floats) // self._hop)  # Rounded up.
        capacity = hops + (_HELD if last else 1)
        job[_FLOATS_IN] = floats
        job[_FLOATS_OUT] = capacity * self._floats_per_frame + from_source
        job[_FRAMES] = capacity
        job[_SIGNAL] = from_source
        return capacity

    def _given(self, out: Floats, start: int, capacity: int, frames: int, samples: int, from_source: int) -> Given:
        stats = start + capacity * self._width
        audio = stats + FRAME_STATS * capacity
        return (
            out[start : start + frames * self._width].reshape(frames, self._width),
            out[stats:audio].reshape(FRAME_STATS, capacity)[:, :frames],
            out[audio : audio + samples],
            from_source,
        )


def push_together(pushes: Sequence[tuple[MonoProcessor, Floats, int]]) -> list[Given]:
    """What each processor's `push` would give for those samples and `from_source`, by one compiled call.

    A processor may come several times. The results share one array's memory.
    """
    packed = bytearray()
    places = []
    end = 0
    for processor, samples, from_source in pushes:
        capacity = processor._plan(len(samples), False, from_source)
        places.append((processor, end, capacity))
        packed += processor._job_view
        end += processor._job_view[_FLOATS_OUT]
    jobs = np.frombuffer(packed, np.intp).reshape(-1, _JOB_SIZE)
    out = np.empty(end, _FLOAT32)
    direct[_advance](jobs, np.concatenate([samples for _, samples, _ in pushes], dtype=_FLOAT32), False, out)
    return [
        processor._given(out, start, capacity, *counts)
        for (processor, start, capacity), counts in zip(places, jobs[:, _FRAMES:].tolist(), strict=True)
    ]

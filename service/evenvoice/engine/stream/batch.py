"""Streams, and the one compiled call that advances any number of them. A lone stream is a batch of one."""

from collections.abc import Callable, Sequence

import numpy as np

from evenvoice.config import Config
from evenvoice.engine import pipeline
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import direct, kernel
from evenvoice.engine.compiled.records import Floats, Record
from evenvoice.engine.compiled.stages import HANDLE, Binding
from evenvoice.engine.estimate import LOOK_AHEAD
from evenvoice.engine.model.file import Model
from evenvoice.engine.model.tables import build_tables
from evenvoice.engine.pipeline import FRAME_STATS
from evenvoice.engine.stream.frames import Frames
from evenvoice.presets import PRESETS

# A job is a stream's handle, and then these counts: samples in, frames out, and floats out in all.
_SAMPLES, _FRAMES, _FLOATS, _JOB_SIZE = range(HANDLE, HANDLE + 4)
_FLOAT32 = np.dtype(np.float32)
NOTHING = np.empty(0, _FLOAT32)

Output = Callable[[Config, Record, Record], Binding]
"""Binds a feature output's stage, given the model's tables and what is learned."""


@kernel
def _advance(jobs: Floats, samples: Floats, last: bool, out: Floats) -> None:
    """The streams' samples lie end to end, and so do their results."""
    for job in jobs:
        stages.run(job, samples[: job[_SAMPLES]], last, job[_FRAMES], out[: job[_FLOATS]])
        samples, out = samples[job[_SAMPLES] :], out[job[_FLOATS] :]


class Stream:
    """Samples at the preset's rate in, and frames of `width` features out. It updates `learned` in place."""

    def __init__(self, config: Config, model: Model, learned: Record, output: Output, width: int) -> None:
        self._config, self._learned, self._output, self._width = config, learned, output, width
        remove_dc_offset = config.noise != "none"  # With no compensation, the features are exactly the preset's.
        self._tables = build_tables(model, remove_dc_offset, config.warp_method, config.warp_domain)
        preset = PRESETS[config.preset]
        self._hop, self._overlap = preset.hop, preset.window - preset.hop - preset.overhang
        self._overlap_at_end = self._overlap if preset.snip_edges else -(preset.hop // 2)
        self._first_middle = preset.window // 2 - preset.overhang  # Audio leaves up to the middle of its frame.
        self._job = np.zeros((1, _JOB_SIZE), np.intp)
        self._counts = self._job[0].data  # Quicker to set than the array.
        self._begin()

    def _begin(self) -> None:
        """Each utterance has new memory, so that nothing but `learned` can reach from one into the next."""
        features = self._output(self._config, self._tables, self._learned)
        self.bindings = pipeline.bind(self._config, self._tables, self._learned, features, self._width)
        self._linked = False
        self._heard = self._frames_given = self._audio_given = 0

    def link(self) -> None:
        """It is put off until now, so that one process can compile `advance` while another compiles the rest."""
        stages.link(self._job[0], self.bindings["advance"], self._learned)
        self._linked = True

    def _plan(self, samples: int, last: bool) -> int:
        """Set the job for that many samples, and return the floats that they will bring out.

        It predicts the frames that `advance` will give, so it must agree with `framing.complete`.
        """
        if not self._linked:
            self.link()
        self._heard = audio = self._heard + samples  # `audio` becomes the samples that are out, in all.
        if last:
            frames = max((audio - self._overlap_at_end) // self._hop, 0)
        elif (frames := (audio - self._overlap) // self._hop - LOOK_AHEAD) > 0:
            audio = (frames - 1) * self._hop + self._first_middle
        else:
            frames = audio = 0
        counts, size = self._counts, (frames - self._frames_given) * (self._width + FRAME_STATS)
        if self._config.audio:
            size += audio - self._audio_given
        counts[_SAMPLES], counts[_FRAMES], counts[_FLOATS] = samples, frames - self._frames_given, size
        self._frames_given, self._audio_given = frames, audio
        return size

    def _frames_in(self, out: Floats, start: int, end: int, count: int) -> Frames:
        warp = start + count * self._width
        speech, snr, dropped, audio = warp + count, warp + 2 * count, warp + 3 * count, warp + FRAME_STATS * count
        features, sound = out[start:warp].reshape(count, self._width), out[audio:end] if end > audio else NOTHING
        return Frames(features, out[warp:speech], out[speech:snr], out[snr:dropped], sound, out[dropped:audio])

    def push(self, samples: Floats, last: bool) -> Frames:
        """`samples` are contiguous float32, on the int16 scale."""
        out = np.empty(size := self._plan(len(samples), last), _FLOAT32)
        direct[_advance](self._job, samples, last, out)
        if last:
            self._begin()
        return self._frames_in(out, 0, size, self._counts[_FRAMES])


def push_together(streams: Sequence[Stream], blocks: Sequence[Floats]) -> list[Frames]:
    """Push each block into its stream, which may come several times. The results share one array's memory."""
    jobs, places, end = bytearray(), [], 0
    for stream, block in zip(streams, blocks, strict=True):
        start, end = end, end + stream._plan(len(block), False)
        jobs += stream._counts
        places.append((stream, start, end, stream._counts[_FRAMES]))
    out, samples = np.empty(end, _FLOAT32), np.concatenate(blocks, dtype=_FLOAT32)
    direct[_advance](np.frombuffer(jobs, np.intp).reshape(-1, _JOB_SIZE), samples, False, out)
    return [stream._frames_in(out, start, end, count) for stream, start, end, count in places]

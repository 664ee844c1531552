"""One stream's memory, and the call into the compiled pipeline."""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine import listening, pipeline
from evenvoice.engine.compiled.records import Floats, Record, allocate, boxed, integers, layout
from evenvoice.engine.estimate import ESTIMATE, Estimates
from evenvoice.engine.noise import methods, tones
from evenvoice.engine.noise.corrector import LOOK_AHEAD, RING
from evenvoice.engine.spectrum import framing
from evenvoice.engine.warp import modes
from evenvoice.presets import Preset

_STREAM = layout(
    window=framing.WINDOW,
    listener=listening.LISTENER,
    method=methods.METHOD,
    tones=tones.WATCH,
    warper=modes.WARPER,
    queue=np.dtype((ESTIMATE, RING)),  # Frames that wait for the corrector to see what follows them.
    oldest=integers(),
    waiting=integers(),
)


class Estimator:
    """Samples at the preset's rate in, an estimate for each frame out. It updates `learned` in place."""

    def __init__(self, config: Config, preset: Preset, tables: Record, learned: Record) -> None:
        stream = allocate(_STREAM)
        framing.prepare(stream.window, preset)
        methods.prepare(stream.method, config.noise)
        modes.prepare(stream.warper, config)
        self._tables, self._learned, self._stream = boxed(tables), boxed(learned), boxed(stream)
        self._hop, self._overlap = preset.hop, preset.window - preset.hop
        self._samples = self._frames = 0  # Of this utterance: taken in, and given out.
        self._estimates: Estimates = np.empty(0, ESTIMATE)
        self._queue: Estimates = stream.queue
        self._given = 0

    def waiting(self) -> tuple[Estimates, int]:
        """The ring of frames that have been heard and not yet given out, and the place in it of the oldest."""
        return self._queue, self._given % RING

    def push(self, samples: Floats, last: bool) -> tuple[Estimates, Floats]:
        """The ready estimates, which the next push overwrites, and their warp, speech and SNR as (3, frames)."""
        self._samples += len(samples)
        count = max((self._samples - self._overlap) // self._hop - (0 if last else LOOK_AHEAD) - self._frames, 0)
        if count != len(self._estimates):  # A new array of records costs a tenth of a short push.
            self._estimates = np.empty(count, ESTIMATE)
        estimates, tracks = self._estimates, np.empty((3, count), np.float32)
        pipeline.run(self._tables, self._learned, self._stream, samples, last, estimates, tracks)
        self._frames += count
        self._given += count
        if last:
            self._samples = self._frames = 0
        return estimates, tracks

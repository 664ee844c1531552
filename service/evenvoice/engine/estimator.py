"""One stream's memory, and the call into the compiled pipeline."""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine import listening, pipeline
from evenvoice.engine.compiled.jit import direct
from evenvoice.engine.compiled.records import Floats, Record, allocate, boxed, integers, layout
from evenvoice.engine.estimate import ESTIMATE, Estimates
from evenvoice.engine.neural import focus
from evenvoice.engine.noise import methods, tones
from evenvoice.engine.noise.corrector import LOOK_AHEAD, RING
from evenvoice.engine.spectrum import framing
from evenvoice.engine.warp import modes
from evenvoice.presets import PRESETS, Preset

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
_FEW = 4
"""A push of fewer frames reuses its estimates, since a new array of records would cost a tenth of it.
A longer one takes new memory, which is likelier to be in the cache when many streams take turns."""


class Estimator:
    """Samples at the preset's rate in, an estimate for each frame out. It updates `learned` in place."""

    def __init__(self, config: Config, preset: Preset, tables: Record, learned: Record) -> None:
        self._config, self._preset = config, preset
        self._tables, self._learned = boxed(tables), boxed(learned)
        self._hop, self._overlap = preset.hop, preset.window - preset.hop
        kept = np.empty(_FEW - 1, ESTIMATE)
        self._few = [kept[:count] for count in range(_FEW)]
        self._entry = pipeline.run, config.focus
        self._begin()

    def _begin(self) -> None:
        """Each utterance has a new stream, so that nothing but `learned` can reach from one into the next."""
        stream = allocate(_STREAM)
        framing.prepare(stream.window, self._preset)
        methods.prepare(stream.method, self._config.noise)
        modes.prepare(stream.warper, self._config)
        self._stream, self._focus = boxed(stream), None
        if self._config.focus == "near":
            self._focus = boxed(focus.tables_of(PRESETS[self._preset.model])), boxed(allocate(focus.STREAM))
        self._queue: Estimates = stream.queue
        self._samples = 0  # Of this utterance, less a hop for each frame that has been given out.
        self._given = 0

    def waiting(self) -> tuple[Estimates, int]:
        """The ring of frames that have been heard and not yet given out, and the place in it of the oldest."""
        return self._queue, self._given % RING

    def push(self, samples: Floats, last: bool) -> tuple[Estimates, Floats]:
        """The ready estimates, which the next push overwrites, and their warp, speech and SNR as (3, frames)."""
        self._samples += len(samples)
        count = (self._samples - self._overlap) // self._hop - (0 if last else LOOK_AHEAD)
        if count < 0:
            count = 0
        estimates = self._few[count] if count < _FEW else np.empty(count, ESTIMATE)
        tracks = np.empty((3, count), np.float32)
        direct[self._entry](self._tables, self._learned, self._stream, self._focus, samples, last, estimates, tracks)
        self._samples -= count * self._hop
        self._given += count
        if last:
            self._begin()
        return estimates, tracks

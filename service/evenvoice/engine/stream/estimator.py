"""One stream's memory, and the call into the compiled pipeline."""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine import analysis, pipeline
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import direct
from evenvoice.engine.compiled.records import Floats, Record, allocate, boxed, layout
from evenvoice.engine.enhance import focus, mask
from evenvoice.engine.estimate import ESTIMATE, LOOK_AHEAD, QUEUE, Estimates
from evenvoice.engine.model.file import Model
from evenvoice.engine.model.tables import build_tables
from evenvoice.engine.noise import methods, tones
from evenvoice.engine.spectrum import framing
from evenvoice.engine.warp import modes
from evenvoice.presets import PRESETS

_STREAM = layout(
    window=framing.WINDOW,
    analysis=analysis.WORK,
    method=methods.METHOD,
    tones=tones.DETECTOR,
    warper=modes.WARPER,
    queue=QUEUE,
    focus=stages.HANDLE,
    mask=stages.HANDLE,
)
# A push of fewer frames reuses its array of estimates, since a new one would cost a tenth of the push.
# A longer push takes new memory, which is likelier to be in the cache when many streams take turns.
_FEW_FRAMES = 4


class Estimator:
    """Samples at the preset's rate in, an estimate for each frame out. It updates `learned` in place."""

    def __init__(self, config: Config, model: Model, learned: Record) -> None:
        self._config, self._preset = config, PRESETS[config.preset]
        remove_dc_offset = config.noise != "none"  # With no compensation, the features are exactly the preset's.
        self.tables = build_tables(model, remove_dc_offset, config.warp_method, config.warp_domain)
        self._tables, self._learned = boxed(self.tables), boxed(learned)
        self._hop, self._overlap = self._preset.hop, self._preset.window - self._preset.hop
        kept = np.empty(_FEW_FRAMES - 1, ESTIMATE)
        self._few = [kept[:count] for count in range(_FEW_FRAMES)]
        self._begin()

    def _begin(self) -> None:
        """Each utterance has new memory, so that nothing but `learned` can reach from one into the next."""
        config, stream, model_preset = self._config, allocate(_STREAM), PRESETS[self._preset.model]
        framing.prepare(stream.window, self._preset)
        methods.prepare(stream.method, config.noise)
        modes.prepare(stream.warper, config)
        if config.focus == "near":
            self._focus = focus.tables_of(model_preset), allocate(focus.MEMORY)
            stages.link(stream.focus, focus.keep_talker, *self._focus)
        if config.target == "neural":
            self._mask = mask.tables_of(model_preset), mask.new_memory(config)
            stages.link(stream.mask, mask.mask_noise, *self._mask)
        self._stream = boxed(stream)
        self._samples = 0  # Of this utterance, less a hop for each frame that has been given out.

    def push(self, samples: Floats, last: bool) -> tuple[Estimates, Floats]:
        """The ready estimates, which the next push overwrites, and their warp, speech and SNR as (3, frames)."""
        self._samples += len(samples)
        count = (self._samples - self._overlap) // self._hop - (0 if last else LOOK_AHEAD)
        if count < 0:
            count = 0
        estimates = self._few[count] if count < _FEW_FRAMES else np.empty(count, ESTIMATE)
        tracks = np.empty((3, count), np.float32)
        direct[pipeline.estimate_frames](self._tables, self._learned, self._stream, samples, last, estimates, tracks)
        self._samples -= count * self._hop
        if last:
            self._begin()
        return estimates, tracks

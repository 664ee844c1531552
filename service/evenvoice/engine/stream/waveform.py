"""A stream's samples, held until their estimates are ready, and then filtered."""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine import pipeline
from evenvoice.engine.compiled.jit import direct
from evenvoice.engine.compiled.records import Floats, Record, allocate, boxed, integers, layout
from evenvoice.engine.enhance import wpe
from evenvoice.engine.estimate import Estimates
from evenvoice.engine.outputs import audio
from evenvoice.presets import PRESETS

_LEAD = 2  # Frames of silence before an utterance, so that its first sample is covered by whole windows.
_STREAM = layout(audio=audio.MEMORY, wpe=wpe.HISTORY, dereverberating=integers())


class Waveform:
    """Takes the samples as they arrive and the estimates as they leave, and gives audio aligned with the input."""

    def __init__(self, config: Config, tables: Record, learned: Record) -> None:
        stream, self._preset = allocate(_STREAM), PRESETS[config.preset]
        audio.prepare(stream.audio, config, tables.analysis.usual_channel)
        stream.dereverberating = config.target == "neural" and config.noise == "vts"
        self._boxes = boxed(audio.tables_of(PRESETS[self._preset.model])), boxed(learned), boxed(stream)
        self._audio = stream.audio
        self._begin()

    def _begin(self) -> None:
        hop, before = self._preset.hop, _LEAD * self._preset.hop + self._preset.overhang
        self._held, self._owed = np.zeros(before, np.float32), 0
        self._early = before + hop - self._preset.window // 2  # Output from before the first sample.
        audio.begin_utterance(self._audio)

    def push(self, samples: Floats, estimates: Estimates, last: bool) -> Floats:
        """With `last`, the output catches up with the input."""
        self._held, hop = np.concatenate((self._held, samples)), self._preset.hop
        self._owed += len(samples)
        lead = _LEAD if self._early and len(estimates) else 0
        frames = -(-(self._owed + self._early) // hop) if last else lead + len(estimates)
        out = np.empty(frames * hop, np.float32)
        direct[pipeline.filter_waveform](*self._boxes, self._held, estimates, lead, last, out)
        if last:
            out = out[self._early :][: self._owed]
            self._begin()
        elif frames:
            self._held, out, self._early = self._held[len(out) :].copy(), out[self._early :], 0
            self._owed -= len(out)
        return out

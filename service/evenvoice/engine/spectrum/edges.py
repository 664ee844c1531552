"""Kaldi's `snip_edges=false`: an utterance is mirrored at both ends, so that every hop has a frame."""

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import Preset


class Mirror:
    def __init__(self, preset: Preset) -> None:
        self._window, self._hop, self._overhang = preset.window, preset.hop, preset.overhang
        self._recent, self._count = np.empty(0, np.float32), 0

    def push(self, samples: Floats, last: bool) -> Floats:
        """The samples to cut into frames. The first few wait until there are enough to mirror."""
        recent, begun = np.concatenate((self._recent, samples)), self._count >= self._overhang
        count = self._count + len(samples)
        self._recent, self._count = (recent[:0].copy(), 0) if last else (recent[-self._window :].copy(), count)
        if not last and (begun or count < self._overhang):
            return samples if begun else samples[:0]
        if not count:
            return samples
        frames = (count + self._hop // 2) // self._hop
        after = max((frames - 1) * self._hop + self._window - self._overhang - count, 0) if last else 0
        padded = np.pad(recent, (0 if begun else self._overhang, after), "symmetric")
        return padded[len(recent) - len(samples) :] if begun else padded

"""The masks that steer the beamformer.

They come from the guide, a second processor. It hears the first microphone before the beam, so a beam that points the
wrong way cannot hide the talker from it.
"""

from collections.abc import Callable

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.beamformer import MASK_LAG, Mask
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.presets import Preset

Guide = Callable[[Floats], Floats]
"""Takes samples at the preset's rate, and gives a `Mask` for each of the preset's frames that is ready."""


class MaskQueue:
    """Gives each of the front's frames the guide's mask for the same moment, `MASK_LAG` frames later."""

    def __init__(self, guide: Guide, preset: Preset) -> None:
        self._guide, self._stride = guide, RATE // preset.rate
        self._hop, self._first_middle = preset.hop * self._stride, (preset.window // 2 - preset.overhang) * self._stride
        self._masks = np.zeros(1, Mask)  # This first one stands for the time before any sound.
        self._first = -1  # The number of the guide's frame with which those begin.
        self._frames = 0  # Of the front.

    def push(self, samples: Floats) -> Floats:
        """`samples` are whole hops at the front's rate."""
        masks, start = self._guide(samples[:: self._stride]), self._frames
        self._frames += len(samples) // HOP
        wanted = [max(self._nearest(frame - MASK_LAG) - self._first, 0) for frame in range(start, self._frames)]
        held = np.frombuffer(self._masks.tobytes() + masks.tobytes(), Mask)  # Far quicker than joining records.
        self._masks, self._first = held[wanted[-1] :], self._first + wanted[-1]
        return held.take(wanted)

    def _nearest(self, frame: int) -> int:
        return ((frame + 1) * HOP - self._first_middle + self._hop // 2) // self._hop

"""The analysis conventions of the recognizers that evenvoice feeds."""

from dataclasses import dataclass
from typing import Literal

Seconds = float
Hertz = float

FRAME_SHIFT: Seconds = 0.01
CEPSTRA = 13
LIFTER = 22
PRE_EMPHASIS = 0.97
FULL_SCALE = 32768.0
"""Features are computed on the int16 scale, as Kaldi and PocketSphinx compute them."""


@dataclass(frozen=True)
class Preset:
    """Everything that fixes a log Mel spectrum.

    `dialect` chooses between two sets of habits. Sphinx: a Hamming window, and filters of unit area
    with edges rounded to FFT bins. Kaldi: the Povey window, the frame's mean removed, and filters
    of unit height that are triangles on the Mel axis.
    """

    name: str
    dialect: Literal["sphinx", "kaldi"]
    rate: int
    window: int
    fft: int
    bands: int
    low: Hertz
    high: Hertz
    energy_floor: float

    @property
    def hop(self) -> int:
        return round(self.rate * FRAME_SHIFT)


PRESETS = {
    preset.name: preset
    for preset in (
        Preset("sphinx", "sphinx", 16000, window=410, fft=512, bands=25, low=130, high=6800, energy_floor=1e-4),
        Preset("kaldi", "kaldi", 16000, window=400, fft=512, bands=23, low=20, high=8000, energy_floor=2.0**-23),
        Preset("telephone", "kaldi", 8000, window=200, fft=256, bands=23, low=20, high=4000, energy_floor=2.0**-23),
    )
}

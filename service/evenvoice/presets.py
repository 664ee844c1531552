"""The analysis conventions of the recognizers that evenvoice feeds."""

from dataclasses import dataclass, replace
from typing import Literal

Seconds = float
Hertz = float

FRAME_SHIFT: Seconds = 0.01
CEPSTRA = 13
MOST_BANDS = 128
LIFTER = 22
PRE_EMPHASIS = 0.97
FULL_SCALE = 32768.0  # Features are computed on the int16 scale, as Kaldi and PocketSphinx compute them.
LIKELY = 0.5  # A frame's `speech` or `dropped` counts as true above this probability.


@dataclass(frozen=True)
class Preset:
    """Everything that fixes a log Mel spectrum.

    `dialect` chooses between two sets of habits. Sphinx: a Hamming window, and filters of unit area
    with edges rounded to FFT bins. Kaldi: the Povey window, the frame's mean removed, and filters
    of unit height that are triangles on the Mel axis.

    The estimate is always made on the bands of the preset named by `model`, which has the same
    rate and window.
    """

    model: str
    dialect: Literal["sphinx", "kaldi"]
    rate: int
    window: int
    fft: int
    bands: int
    low: Hertz
    high: Hertz
    energy_floor: float
    # What the preset's recognizer takes. A config may ask for something else.
    features: Literal["mfcc", "fbank"] = "mfcc"
    cmn: bool = True
    target: Literal["classic", "neural"] = "classic"
    cepstra: int = CEPSTRA
    full_scale: float = FULL_SCALE
    snip_edges: bool = True

    @property
    def hop(self) -> int:
        return round(self.rate * FRAME_SHIFT)

    @property
    def overhang(self) -> int:
        """Samples by which the first frame starts before the audio. Unsnipped frames are centred on their hops."""
        return 0 if self.snip_edges else (self.window - self.hop) // 2


_KALDI = Preset("kaldi", "kaldi", 16000, window=400, fft=512, bands=23, low=20, high=8000, energy_floor=2.0**-23)
_KALDI_NETWORK = replace(_KALDI, high=7600, cmn=False, target="neural")
PRESETS = {
    "sphinx": Preset("sphinx", "sphinx", 16000, window=410, fft=512, bands=25, low=130, high=6800, energy_floor=1e-4),
    "kaldi": _KALDI,
    "telephone": replace(_KALDI, model="telephone", rate=8000, window=200, fft=256, high=4000),
    "kaldi-hires": replace(_KALDI_NETWORK, bands=40, cepstra=40),
    "lhotse": replace(_KALDI_NETWORK, bands=80, features="fbank", full_scale=1, snip_edges=False),
}
MODELS = [name for name, preset in PRESETS.items() if preset.model == name]

"""A feature extractor for lhotse, in the place of its `Fbank`."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from lhotse import Fbank
from lhotse.features.base import FeatureExtractor, register_extractor
from numpy.typing import NDArray

from evenvoice.config import Config, Focus, Target
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import Processor, stream_utterance, warn_of
from evenvoice.presets import FRAME_SHIFT

__all__ = ["EvenvoiceFbank", "EvenvoiceFbankConfig"]


@dataclass
class EvenvoiceFbankConfig:
    """Those of `Config`'s fields that leave the features as lhotse expects them: log Mel energies, with their mean."""

    bands: int | None = None
    target: Target | None = None
    focus: Focus = "all"
    layout: str | None = None

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        return cls(**fields)


@register_extractor
class EvenvoiceFbank(FeatureExtractor):
    """Each cut is primed, and heard by itself, so the result does not depend on the cuts' order."""

    name = "evenvoice-fbank"
    config_type = EvenvoiceFbankConfig
    frame_shift = FRAME_SHIFT
    mix = staticmethod(Fbank.mix)
    scale = staticmethod(Fbank.scale)
    compute_energy = staticmethod(Fbank.compute_energy)

    def feature_dim(self, sampling_rate: int) -> int:
        return self._config(sampling_rate).dim

    def extract(self, samples: Any, sampling_rate: int) -> NDArray[np.float32]:
        """`samples` are (channels, samples), or mono. Several channels give one matrix."""
        processor = Processor(self._config(sampling_rate))
        return warn_of(Frames.join(stream_utterance(processor, [np.asarray(samples).T], prime=True))).features

    def _config(self, sampling_rate: int) -> Config:
        return Config(preset="lhotse", sample_rate=sampling_rate, **self.config.to_dict())

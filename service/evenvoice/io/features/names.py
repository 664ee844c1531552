"""The feature formats by name."""

from typing import Literal

FeatureFormat = Literal["json", "npy", "ark", "htk", "mfc", "csv"]

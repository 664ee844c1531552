"""Compile the kernels, or load them from the cache, before any audio waits on them."""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.processor import Processor
from evenvoice.presets import PRESETS


def warm_up() -> None:
    """Run every kernel that a processor can call, and load each shipped model."""
    configs = [Config(features="scale-cepstrum", deltas=1, audio=True, sample_rate=8000), Config(target="neural")]
    for config in configs + [Config(preset=name) for name in PRESETS]:  # type: ignore[arg-type]
        Processor(config).process(np.zeros(1600, np.int16))

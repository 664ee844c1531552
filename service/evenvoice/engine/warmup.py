"""Compile the kernels, or load them from the cache, before any audio waits on them."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
from numba.core import event

from evenvoice.config import Config
from evenvoice.engine.processor import Processor
from evenvoice.presets import PRESETS

_NOTICE = "Compiling the kernels. This takes about a minute, once."


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._told = tell, False

    def on_start(self, _: object) -> None:
        if not self._told:
            self._told = True
            self._tell(_NOTICE)

    def on_end(self, _: object) -> None:
        pass


def compiling_notice(tell: Callable[[str], None]) -> AbstractContextManager[object]:
    """Explain the wait, if the block finds that a kernel is not in the cache."""
    return event.install_listener("numba:compile", _FirstCompilation(tell))


def warm_up() -> None:
    """Run every kernel that a processor can call, and load each shipped model."""
    configs = [
        Config(features="scale-cepstrum", deltas=1, audio=True, sample_rate=8000),
        Config(target="neural", focus="near"),
    ]
    for config in configs + [Config(preset=name) for name in PRESETS]:  # type: ignore[arg-type]
        Processor(config).process(np.zeros(1600, np.int16))

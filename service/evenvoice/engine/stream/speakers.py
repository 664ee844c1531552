"""Carry what is learned of a speaker from one recording to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from evenvoice.config import Config
from evenvoice.engine.compiled.records import copied
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.stream.processor import Processor, processor_on
from evenvoice.engine.stream.state import export_state, import_state


class SpeakerMemory:
    """Lends out a processor for each of one speaker's recordings, whose rates may differ."""

    def __init__(self, config: Config, state: dict[str, Any] | None = None) -> None:
        self._config = config
        self._learned = import_state(state, config.preset)

    @contextmanager
    def processor(self, rate: int) -> Iterator[Processor]:
        """If the `with` block raises, what this processor has learned is dropped."""
        learned = copied(self._learned)
        yield processor_on(replace(self._config, sample_rate=rate), model_for(self._config), learned)
        self._learned = learned

    def state(self) -> dict[str, Any]:
        return export_state(self._learned, self._config.preset)

"""Carry what is learned of a speaker from one recording to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from evenvoice.config import Config
from evenvoice.engine.processor import Processor


class SpeakerMemory:
    """Lends out a processor for each of one speaker's recordings, whose rates may differ."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._latest: Processor | None = None

    @contextmanager
    def processor(self, rate: int) -> Iterator[Processor]:
        """If the block fails, the next recording starts as this one did."""
        processor = Processor(replace(self._config, sample_rate=rate))
        if self._latest is not None:
            processor._learn_from(self._latest)
        yield processor
        self._latest = processor

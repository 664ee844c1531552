"""A file in the place of a microphone. It is read as the service reads an upload."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.errors import EvenvoiceError
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice_client.events import ClientError
from evenvoice_client.view import say

_BLOCK_SECONDS = 0.1


class Recording:
    encoding = "f32le"
    overflows = 0
    can_wait = True
    channel = None  # A channel is picked as the file is read, so the service is asked for none.

    def __init__(self, path: Path, channel: int | None, paced: bool, layout: str | None = None) -> None:
        self.name = path.name
        self._paced = paced
        self._held = ExitStack()
        self.layout = layout
        try:
            self._file = self._held.enter_context(open_audio(path, InputOptions(channel=channel, layout=layout)))
        except EvenvoiceError as error:
            raise ClientError(f"{self.name}: {error}") from None
        self.rate = self._file.rate
        self.channels = self._file.channels if channel is None else 1

    def successor(self, stop: threading.Event) -> None:
        """A file ends for good."""

    def _equal_blocks(self) -> Iterator[NDArray[Any]]:
        size = round(_BLOCK_SECONDS * self.rate)
        rest = np.empty((0, self.channels), np.float32)
        for decoded in self._file:
            held = np.concatenate((rest, decoded.reshape(-1, self.channels)))
            *blocks, rest = np.split(held, range(size, len(held), size))
            yield from blocks
        if len(rest):
            yield rest

    def blocks(self, stop: threading.Event) -> Iterator[NDArray[Any]]:
        due = time.monotonic()
        with self._held:
            try:
                for block in self._equal_blocks():
                    if stop.is_set():
                        return
                    if self._paced:
                        due += len(block) / self.rate
                        stop.wait(due - time.monotonic())
                    yield block
            except EvenvoiceError as error:
                raise ClientError(f"{self.name}: {error} What came before was sent.") from None
        for warning in self._file.warnings:
            say(f"warning: {self.name}: {warning}")

"""The live view on a terminal."""

import math
import sys
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rich.console import Group, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from evenvoice_client.events import Event, Reconnecting, Status, Words

_FLOOR_DB = -70.0


def say(message: str) -> None:
    with suppress(OSError):  # The terminal may have been closed.
        print("".join(c if c.isprintable() else " " for c in message), file=sys.stderr, flush=True)


class View:
    def __init__(self) -> None:
        self.title = ""
        self._levels = deque([_FLOOR_DB], maxlen=6)
        self._status = Status(warp=1, speech=0, snr_db=0, delay=0)
        self._connected = True
        self.answered = False
        self._finals: deque[str] = deque(maxlen=5)
        self._partial = ""

    def hear(self, block: NDArray[Any]) -> None:
        scale = 32768 if block.dtype == np.int16 else 1
        rms = float(block.std(axis=0).max()) / scale
        level_db = 20 * math.log10(rms + 1e-9)
        self._levels.append(max(level_db, _FLOOR_DB))

    def note(self, event: Event) -> None:
        self._connected = not isinstance(event, Reconnecting)
        self.answered |= self._connected
        if isinstance(event, Status):
            if event.channels and event.channels != self._status.channels:
                say(f"The channels are {event.channels}.")
            self._status = event
        elif isinstance(event, Words):
            self._partial = "" if event.final else event.text
            if event.final and event.text:
                self._finals.append(event.text)

    def __rich__(self) -> RenderableType:
        status = self._status
        level = max(self._levels.copy())
        table = Table.grid(padding=(0, 2))
        for name, value, low, high, shown in (
            ("level", level, _FLOOR_DB, 0, f"{level:.0f} dB"),
            ("speech", status.speech, 0, 1, f"{status.speech:.0%}"),
            ("SNR", status.snr_db, -5, 45, f"{status.snr_db:.0f} dB"),
            ("warp", status.warp, 0.7, 1.5, f"{status.warp:.2f}"),
            ("delay", status.delay, 0, 1, f"{status.delay * 1000:.0f} ms" if self._connected else "reconnecting"),
        ):
            table.add_row(name, ProgressBar(high - low, value - low, width=36), shown)
        if status.erle_db is not None and status.echo_delay is not None:
            shown = f"{status.erle_db:.0f} dB removed, at a delay of {status.echo_delay * 1000:.0f} ms"
            is_found = status.erle_db or status.echo_delay
            table.add_row("echo", ProgressBar(50, max(status.erle_db, 0), width=36), shown if is_found else "not heard")
        words = [*map(Text, self._finals.copy()), Text(self._partial, style="dim")]
        return Group(Text(self.title, style="bold"), table, *words)

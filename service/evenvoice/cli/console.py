"""Messages and progress, on standard error, so that standard output stays data."""

import os
import sys
import threading
import time
from contextlib import AbstractContextManager
from typing import Any

_LOG_INTERVAL_SECONDS = 15  # Between two lines of progress, if standard error is not a terminal.


def say(message: str) -> None:
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)  # A file name may hold escapes.
    try:
        print(printable, file=sys.stderr, flush=True)
    except OSError:  # The terminal was closed, and the work must still be finished.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Progress(AbstractContextManager["Progress"]):
    """A bar for each stage on a terminal, and a line now and then elsewhere. Any thread may advance it."""

    def __init__(self) -> None:
        self._bars: Any = None
        self._task: Any = None
        self._lock = threading.Lock()
        self.warned = False
        self._stage = ""
        self._done = 0
        self._steps = 0
        self._last_line_at = time.monotonic()

    def __exit__(self, failure: object, *_: object) -> None:
        if self._bars is not None:
            if failure is None:
                self._bars.update(self._task, completed=self._steps)
            self._bars.stop()

    def begin(self, stage: str, steps: int) -> None:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import Progress as Bars

            if self._bars is None:
                self._bars = Bars(console=Console(stderr=True), redirect_stdout=False)
                self._bars.start()
            else:
                self._bars.update(self._task, completed=self._steps)
            self._task = self._bars.add_task(stage, total=steps)
        else:
            say(f"{stage} ...")
        self._stage = stage
        self._done = 0
        self._steps = steps
        self._last_line_at = time.monotonic()

    def advance(self) -> None:
        with self._lock:
            self._done += 1
            if self._task is not None:
                self._bars.advance(self._task)
            elif self._stage and time.monotonic() - self._last_line_at > _LOG_INTERVAL_SECONDS:
                self._last_line_at = time.monotonic()
                say(f"{self._stage}: {self._done} of {self._steps}")

    def warn(self, message: str) -> None:
        self.warned = True
        say(f"warning: {message}")

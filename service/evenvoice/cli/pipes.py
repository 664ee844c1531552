"""Standard input, which may be a recording in progress that can never be made again."""

import io
import math
import os
import select
import sys
import time
from contextlib import suppress
from typing import IO, Any

from evenvoice.io.seeking import can_seek
from evenvoice.presets import Seconds
from evenvoice.signals import on_stop

_PIPE_BYTES = 1 << 20
_POLL: Seconds = 0.1
_GRACE: Seconds = 0.5  # The pipe is still read this long after a signal, to keep what the recorder had written.


class StandardInput(io.RawIOBase):
    """In a pipe, Ctrl-C, SIGTERM or a closed terminal end the input, so that the output is finished as usual."""

    was_stopped = False
    _deadline = math.inf

    def open(self) -> IO[bytes]:
        if can_seek(sys.stdin):
            return sys.stdin.buffer
        # Enlarge the pipe's buffer, so that a slow recognizer does not block the recorder.
        with suppress(ImportError, AttributeError, OSError):
            import fcntl

            fcntl.fcntl(sys.stdin, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        on_stop(self._stop)
        return io.BufferedReader(self)

    def _stop(self, *_: object) -> None:
        self.was_stopped = True

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while time.monotonic() < self._deadline:
            if self.was_stopped:
                self._deadline = min(self._deadline, time.monotonic() + _GRACE)
            if os.name != "posix" or select.select([sys.stdin], [], [], _POLL)[0]:
                data = os.read(sys.stdin.fileno(), len(buffer))
                buffer[: len(data)] = data
                return len(data)
        return 0

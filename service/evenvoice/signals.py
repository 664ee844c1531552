"""The signals by which a user stops a recording: Ctrl-C, SIGTERM and a closed terminal."""

import signal
from collections.abc import Callable
from typing import Any

HANG_UP = getattr(signal, "SIGHUP", None)  # Windows has none.


def on_stop(handler: Callable[[int, Any], None] | signal.Handlers) -> None:
    """A closed terminal stays ignored if it is, as under nohup."""
    signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGTERM, handler)
    if HANG_UP and signal.getsignal(HANG_UP) != signal.SIG_IGN:
        signal.signal(HANG_UP, handler)

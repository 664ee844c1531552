"""Run a source through a stream into sinks, until the source ends or the user stops it."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from numpy.typing import NDArray

from evenvoice_client.events import ClientError, Event, Reconnecting
from evenvoice_client.sinks import Sink
from evenvoice_client.view import View, say

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_CLOSING_TIMEOUT = 1.0  # Seconds that a source gets to close its device, once something else has failed.
_DRAIN_TIMEOUT = 10.0  # Seconds that the service gets, after Ctrl-C, to answer what is still on its way.


class Source(Protocol):
    """A microphone, or a file in its place."""

    name: str
    rate: int
    channels: int
    encoding: str
    can_wait: bool

    @property
    def overflows(self) -> int: ...

    def blocks(self, stop: threading.Event) -> Iterator[NDArray[Any]]: ...


class Link(Protocol):
    """A stream to a service, or the engine in its place."""

    @property
    def state(self) -> dict[str, Any] | None: ...
    @property
    def ready(self) -> dict[str, Any]: ...
    def send(self, samples: NDArray[Any], *, wait: bool) -> None: ...
    def end(self) -> None: ...
    def unanswered(self) -> NDArray[Any]: ...
    def __iter__(self) -> Iterator[Event]: ...


@contextmanager
def _stopping(stop: threading.Event) -> Iterator[None]:
    """Ctrl-C, SIGTERM or a closed terminal end the recording. A second signal or a timeout ends the wait."""
    give_up = threading.Timer(_DRAIN_TIMEOUT, signal.raise_signal, [signal.SIGINT])
    if hasattr(signal, "pthread_kill"):  # It must be the main thread that wakes.
        give_up = threading.Timer(_DRAIN_TIMEOUT, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])

    def handle(number: int, _: object) -> None:
        if signal.Signals(number).name == "SIGHUP":  # It can come twice, and writing to the terminal would now fail.
            signal.signal(number, signal.SIG_IGN)
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
            if stop.is_set():
                return
        if stop.is_set():
            raise ClientError(
                "Stopped before the service had answered the last of the audio. What it did answer was kept."
            )
        stop.set()
        give_up.start()

    for number in _STOPS:
        if signal.Signals(number).name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, handle)
    try:
        yield
    finally:
        give_up.cancel()
        stop.set()
        for number in _STOPS:  # Only the files are left to close, and that must not be cut.
            signal.signal(number, signal.SIG_IGN)


def relay(source: Source, stream: Link, sinks: Sequence[Sink], view: View) -> ClientError | None:
    """A failure is returned, not raised, so that the sinks are closed as usual and keep what they have."""
    stop, failures = threading.Event(), []

    def feed() -> None:
        reported = 0
        with suppress(ClientError, CancelledError):  # The stream's own failure reaches the loop below.
            try:
                for block in source.blocks(stop):
                    view.hear(block)
                    stream.send(block, wait=source.can_wait)
                    if source.overflows > reported:
                        reported = source.overflows
                        say(f"warning: {source.name} overflowed and lost some audio. Close other busy programs.")
            except ClientError as error:
                failures.append(error)
            except OSError as error:
                failures.append(ClientError(f"Cannot read on from {source.name}: {error}. What came before was sent."))
            stream.end()

    feeder = threading.Thread(target=feed, daemon=True)
    try:
        with _stopping(stop):
            feeder.start()
            for event in stream:
                view.note(event)
                if isinstance(event, Reconnecting):
                    say(f"warning: {event.reason} Connecting again.")
                for sink in sinks:
                    sink(event)
    except ClientError as error:
        feeder.join(_CLOSING_TIMEOUT)
        return error
    return failures[0] if failures else None

"""Run a source through a stream into sinks, until the source ends or the user stops it."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any, Protocol, Self

from numpy.typing import NDArray

from evenvoice.signals import HANG_UP, on_stop
from evenvoice_client.events import ClientError, Event, Reconnecting
from evenvoice_client.sinks import Sink
from evenvoice_client.view import View, say

_CLOSING_TIMEOUT = 1.0  # Seconds that a source gets to close its device, once something else has failed.
_DRAIN_TIMEOUT = 10.0  # Seconds that the service gets, after Ctrl-C, to answer what is still on its way.


class Source(Protocol):
    """A microphone, or a file in its place."""

    name: str
    rate: int
    channels: int
    encoding: str
    can_wait: bool
    layout: str | None

    @property
    def channel(self) -> int | None: ...

    @property
    def overflows(self) -> int: ...

    def blocks(self, stop: threading.Event) -> Iterator[NDArray[Any]]: ...

    def successor(self, stop: threading.Event) -> "Source | None":
        """The source that takes over once this one's blocks have ended, if any does."""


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


OpenStream = Callable[[Source, dict[str, Any] | None], AbstractContextManager[Link]]  # The dict is the speaker's state.


@contextmanager
def _stopping(stop: threading.Event) -> Iterator[None]:
    """Ctrl-C, SIGTERM or a closed terminal end the recording. A second signal or a timeout ends the wait."""
    give_up = threading.Timer(_DRAIN_TIMEOUT, signal.raise_signal, [signal.SIGINT])
    if hasattr(signal, "pthread_kill"):  # It must be the main thread that wakes.
        give_up = threading.Timer(_DRAIN_TIMEOUT, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])

    def handle(number: int, _: object) -> None:
        if number == HANG_UP:  # SIGHUP can come twice, and writing to the terminal would now fail.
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

    on_stop(handle)
    try:
        yield
    finally:
        give_up.cancel()
        stop.set()
        on_stop(signal.SIG_IGN)  # Only the files are left to close, and that must not be cut.


class Relay:
    """Use it inside `with`. Each source has a stream of its own, which starts from the last one's state."""

    def __init__(self, source: Source, state: dict[str, Any] | None, open_stream: OpenStream) -> None:
        self.source = source
        self._state = state
        self._open_stream = open_stream
        self._held = ExitStack()
        self._stop = threading.Event()

    def __enter__(self) -> Self:
        self.stream = self._held.enter_context(self._open_stream(self.source, self._state))
        return self

    def __exit__(self, *failure: Any) -> None:
        self._held.__exit__(*failure)

    def run(self, sinks: Sequence[Sink], view: View) -> ClientError | None:
        """A failure is returned, not raised, so that the sinks are closed as usual and keep what they have."""
        feeder = None
        try:
            with _stopping(self._stop):
                while True:
                    failures: list[ClientError] = []
                    view.title = f"{self.source.name}, {self.source.rate} Hz. Ctrl-C stops."
                    feeder = threading.Thread(target=self._feed, args=(view, failures), daemon=True)
                    feeder.start()
                    self._deliver(sinks, view)
                    if failures or not self._change_source():
                        return failures[0] if failures else None
        except ClientError as error:
            if feeder:
                feeder.join(_CLOSING_TIMEOUT)
            return error

    def _change_source(self) -> bool:
        if self._stop.is_set():
            return False
        following = self.source.successor(self._stop)
        if not following:
            return False
        self._held.close()
        self.stream = self._held.enter_context(self._open_stream(following, self.stream.state))
        self.source = following
        return True

    def _deliver(self, sinks: Sequence[Sink], view: View) -> None:
        for event in self.stream:
            view.note(event)
            if isinstance(event, Reconnecting):
                say(f"warning: {event.reason} Connecting again.")
            for sink in sinks:
                sink(event)

    def _feed(self, view: View, failures: list[ClientError]) -> None:
        source = self.source
        stream = self.stream
        reported = 0
        with suppress(ClientError, CancelledError):  # The stream's own failure reaches `_deliver`.
            try:
                for block in source.blocks(self._stop):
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

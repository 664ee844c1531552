"""Keep a recognizer in a process of its own. It holds the GIL as it works, so a thread would stall the service."""

import multiprocessing
import os
import signal
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

from evenvoice.errors import EvenvoiceError, RecognizerError


class DiedError(RecognizerError):
    """The process died or hung. The call can be repeated in a new one."""


def _serve(pipe: Connection, make: Callable[[], object], niceness: int) -> None:
    """The child's loop. It calls the methods that the parent names, on the object that `make` gives."""
    for stop in (signal.SIGINT, signal.SIGTERM):  # The parent drains its streams first, and needs the child.
        signal.signal(stop, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(niceness)
    served = None
    try:
        while True:
            method, arguments = pipe.recv()
            try:
                served = served or make()  # Made within a call, so that the parent gets any error.
                pipe.send(getattr(served, method)(*arguments))
            except EvenvoiceError as error:
                pipe.send(error)
    except (EOFError, ConnectionError):
        return


class Child:
    """Calls are made one at a time, in the order in which they came. One that is cancelled as it waits is skipped."""

    def __init__(self, make: Callable[[], object], niceness: int, death_message: str) -> None:
        """`make` must be picklable. If the process dies, calls raise `DiedError` with `death_message`."""
        context = multiprocessing.get_context("spawn")
        self._pipe, childs_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(childs_end, make, niceness))
        self._process.start()
        childs_end.close()
        self._thread = ThreadPoolExecutor(1)  # An event loop cannot wait on a pipe on every system.
        self._death_message = death_message
        self._has_died = False

    @property
    def is_alive(self) -> bool:
        return not self._has_died and self._process.is_alive()

    def submit(self, method: str, *arguments: Any) -> Future[Any]:
        return self._thread.submit(self._exchange, method, arguments)

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._thread.shutdown()
        self._pipe.close()

    def _exchange(self, method: str, arguments: tuple[Any, ...]) -> Any:
        try:
            self._pipe.send((method, arguments))
            reply = self._pipe.recv()
        except (EOFError, OSError):
            self._has_died = True
            raise DiedError(self._death_message) from None
        if isinstance(reply, EvenvoiceError):
            raise reply
        return reply

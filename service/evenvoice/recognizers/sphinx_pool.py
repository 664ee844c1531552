"""PocketSphinx in processes of its own. It holds the GIL while it decodes, so a thread would stall the service."""

import asyncio
import atexit
import multiprocessing
import os
import signal
from multiprocessing.connection import Connection
from typing import Any

from evenvoice.config import Config
from evenvoice.engine.frames import Frames
from evenvoice.errors import EvenvoiceError, RecognizerError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Result, Wishes
from evenvoice.recognizers.sphinx import LiveDecoder, SphinxSettings, require_pocketsphinx, sphinx_config

_NICENESS = 3
"""Decoding gives way to feature streams when the cores are full, but is not starved."""
_FRAMES_PER_CALL = 200
"""Keeps a call short, and its message inside the pipe's buffer, so that sending never blocks."""
_PATIENCE: Seconds = 120


def _serve(pipe: Connection, settings: SphinxSettings) -> None:
    """The child: call the decoder's methods as told, until the parent goes away."""
    for stop in (signal.SIGINT, signal.SIGTERM):  # The parent drains its streams first, and needs us for that.
        signal.signal(stop, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    decoder = None
    try:
        while True:
            method, arguments = pipe.recv()
            try:
                decoder = decoder or LiveDecoder(settings)
                pipe.send(getattr(decoder, method)(*arguments))
            except EvenvoiceError as error:
                pipe.send(error)
    except (EOFError, OSError):
        return


class _Child:
    def __init__(self, settings: SphinxSettings) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, settings))
        self._process.start()
        theirs.close()
        self._in_step = True  # False while a reply is owed, and for good if it never came.

    @property
    def usable(self) -> bool:
        return self._in_step and self._process.is_alive()

    async def call(self, method: str, *arguments: Any) -> Any:
        loop, readable, self._in_step = asyncio.get_running_loop(), asyncio.Event(), False
        descriptor = self._pipe.fileno()
        try:
            self._pipe.send((method, arguments))
            loop.add_reader(descriptor, readable.set)
            try:
                await asyncio.wait_for(readable.wait(), _PATIENCE)
            finally:
                loop.remove_reader(descriptor)
            os.set_blocking(descriptor, True)  # uvloop leaves it otherwise, and a reply comes in two writes.
            reply = self._pipe.recv()
        except (EOFError, OSError):
            raise RecognizerError("The PocketSphinx process died or stopped answering. Try again.") from None
        self._in_step = True
        if isinstance(reply, EvenvoiceError):
            raise reply
        return reply

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


class SphinxPool:
    """Each session has a process to itself. Processes start on demand, and wait for the next session."""

    name = "pocketsphinx"

    def __init__(self, settings: SphinxSettings) -> None:
        self._settings = settings
        self._idle: list[_Child] = []
        self._children: set[_Child] = set()
        atexit.register(self._stop_all)  # A forced exit skips `close`, and would wait on the children for ever.

    def adapt(self, config: Config) -> Config:
        require_pocketsphinx()
        return sphinx_config(config)

    async def open(self, config: Config, wishes: Wishes) -> "_Session":
        while self._idle and not self._idle[-1].usable:
            self.release(self._idle.pop())
        child = self._idle.pop() if self._idle else _Child(self._settings)
        self._children.add(child)
        try:
            await child.call("begin", wishes)
        except BaseException:
            self.release(child)
            raise
        return _Session(self, child)

    def release(self, child: _Child) -> None:
        if child.usable:
            self._idle.append(child)
        elif child in self._children:
            self._children.remove(child)
            child.stop()

    async def close(self) -> None:
        self._stop_all()

    def _stop_all(self) -> None:
        while self._children:
            self._children.pop().stop()


class _Session:
    def __init__(self, pool: SphinxPool, child: _Child) -> None:
        self._pool, self._child = pool, child

    async def accept(self, frames: Frames) -> list[Result]:
        results: list[Result] = []
        for start in range(0, len(frames), _FRAMES_PER_CALL):
            part = slice(start, start + _FRAMES_PER_CALL)
            results[-1:] = await self._child.call("accept", frames.features[part], frames.speech[part])
        return results

    async def keep_alive(self) -> None:
        """The process waits for as long as it is held."""

    async def end_utterance(self) -> Result:
        result: Result = await self._child.call("end_utterance")
        return result

    async def close(self) -> None:
        self._pool.release(self._child)

"""PocketSphinx in processes of its own. It holds the GIL while it decodes, so a thread would stall the service."""

import asyncio
import atexit
import logging
import multiprocessing
import os
import signal
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.stream.frames import Frames
from evenvoice.errors import ConfigError, EvenvoiceError, RecognizerError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import ModelInfo, RecognitionOptions, Result
from evenvoice.recognizers.sphinx.decoder import SphinxSettings, require_pocketsphinx
from evenvoice.recognizers.sphinx.live import LiveDecoder

_NICENESS = 3  # Decoding gives way to feature streams when the cores are full, but is not starved.
_FRAMES_PER_CALL = 200  # Keeps each call short.
_CALL_TIMEOUT: Seconds = 120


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
                pipe.send((getattr(decoder, method)(*arguments), decoder.first_unanswered))
            except EvenvoiceError as error:
                pipe.send(error)
    except (EOFError, OSError):
        return


class _DiedError(RecognizerError):
    """The decoder's process died or hung. The call can be repeated in a new one."""


class _Child:
    def __init__(self, settings: SphinxSettings) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, settings))
        self._process.start()
        theirs.close()
        self._thread = ThreadPoolExecutor(1)  # An event loop cannot wait on a pipe on every system.
        self._in_step = True  # False while a reply is owed, and for good if it never came.

    @property
    def usable(self) -> bool:
        return self._in_step and self._process.is_alive()

    def _exchange(self, message: Any) -> Any:
        self._pipe.send(message)
        return self._pipe.recv()

    async def call(self, method: str, *arguments: Any) -> Any:
        self._in_step = False
        try:
            async with asyncio.timeout(_CALL_TIMEOUT):
                reply = await asyncio.wrap_future(self._thread.submit(self._exchange, (method, arguments)))
        except (EOFError, OSError) as error:
            raise _DiedError("The PocketSphinx process died or stopped answering. Try again.") from error
        self._in_step = True
        if isinstance(reply, EvenvoiceError):
            raise reply
        return reply

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._thread.shutdown()
        self._pipe.close()


class SphinxPool:
    """Each session has a process to itself. Processes start on demand, and wait `idle_timeout` seconds for the next."""

    def __init__(self, settings: SphinxSettings, idle_timeout: Seconds) -> None:
        self._settings, self._idle_timeout = settings, idle_timeout
        self._idle: dict[_Child, asyncio.TimerHandle] = {}
        self._children: set[_Child] = set()
        atexit.register(self._stop_all)  # A forced exit skips `close`, and would wait on the children for ever.

    def adapt(self, config: Config) -> Config:
        require_pocketsphinx()
        if config.preset != "sphinx":
            raise ConfigError(f"PocketSphinx's model needs the preset sphinx, not {config.preset}. Leave preset out.")
        return replace(config, features="mfcc", cmn=True, deltas=0, audio=False)

    async def models(self) -> list[ModelInfo]:
        require_pocketsphinx()
        return [ModelInfo("pocketsphinx", ["en"])]

    async def open(self, config: Config, options: RecognitionOptions) -> "_Session":
        return _Session(self, await self.lend(options, 0), options)

    async def lend(self, options: RecognitionOptions, frame: int) -> _Child:
        for dead in [child for child in self._idle if not child.usable]:
            self._stop(dead)
        if self._idle:
            child, timer = self._idle.popitem()
            timer.cancel()
        else:
            self._children.add(child := _Child(self._settings))
        try:
            await child.call("begin", options, frame)
        except BaseException:
            self.release(child)
            raise
        return child

    def release(self, child: _Child) -> None:
        if child.usable:
            self._idle[child] = asyncio.get_running_loop().call_later(self._idle_timeout, self._stop, child)
        else:
            self._stop(child)

    def _stop(self, child: _Child) -> None:
        self._idle.pop(child, None)
        if child in self._children:
            self._children.remove(child)
            child.stop()

    async def close(self) -> None:
        self._stop_all()

    def _stop_all(self) -> None:
        for child in list(self._children):
            self._stop(child)


class _Session:
    """Keeps the frames whose words are not final, so that a new process can take over from one that dies."""

    withholds = False  # It skips long pauses itself.

    def __init__(self, pool: SphinxPool, child: _Child, options: RecognitionOptions) -> None:
        self.options = options
        self._pool = pool
        self._child = child
        self._kept: deque[tuple[int, Floats, Floats]] = deque()  # Each part's first frame, features and speech.
        self._frames = self._unanswered = 0

    async def _call(self, method: str, *arguments: Any) -> Any:
        try:
            reply, self._unanswered = await self._child.call(method, *arguments)
        except _DiedError:
            logging.getLogger("evenvoice").warning("a decoder died, and another takes over")
            self._pool.release(self._child)
            self._child = await self._pool.lend(self.options, self._unanswered)
            for first, features, speech in self._kept:
                if (answered := max(self._unanswered - first, 0)) < len(speech):
                    await self._child.call("accept", features[answered:], speech[answered:])
            reply, self._unanswered = await self._child.call(method, *arguments)
        return reply

    async def accept(self, frames: Frames) -> list[Result]:
        results: list[Result] = []
        for start in range(0, len(frames), _FRAMES_PER_CALL):
            features, speech = (rows[start : start + _FRAMES_PER_CALL] for rows in (frames.features, frames.speech))
            results[-1:] = await self._call("accept", features, speech)
            self._kept.append((self._frames, features, speech))
            self._frames += len(speech)
            while len(self._kept) > 1 and self._kept[1][0] <= self._unanswered:
                self._kept.popleft()
        return results

    async def keep_alive(self) -> None:
        """The process waits for as long as it is held."""

    async def end_utterance(self) -> Result:
        return await self._call("end_utterance")

    async def close(self) -> None:
        self._pool.release(self._child)

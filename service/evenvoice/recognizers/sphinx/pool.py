"""PocketSphinx, with a process for each session."""

import asyncio
import atexit
import logging
from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.stream.frames import Frames
from evenvoice.errors import ConfigError, EvenvoiceError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import ModelInfo, RecognitionOptions, Result
from evenvoice.recognizers.child import Child, DiedError
from evenvoice.recognizers.sphinx.decoder import SphinxSettings, require_pocketsphinx
from evenvoice.recognizers.sphinx.live import LiveDecoder

_NICENESS = 3  # Decoding gives way to feature streams when the cores are full, but is not starved.
_FRAMES_PER_CALL = 200  # Keeps each call short.
_CALL_TIMEOUT: Seconds = 120
_DIED = "The PocketSphinx process died or stopped answering. Try again."


class _Child(Child):
    def __init__(self, settings: SphinxSettings) -> None:
        super().__init__(partial(LiveDecoder, settings), _NICENESS, _DIED)
        self._is_waiting = False  # For a reply. It stays set if none came, so that the process is not used again.

    @property
    def usable(self) -> bool:
        return self.is_alive and not self._is_waiting

    async def call(self, method: str, *arguments: Any) -> Any:
        """The reply of a `LiveDecoder`'s method, and the first frame whose words are then not final."""
        self._is_waiting = True
        try:
            async with asyncio.timeout(_CALL_TIMEOUT):
                reply = await asyncio.wrap_future(self.submit("call", method, *arguments))
        except TimeoutError:
            raise DiedError(_DIED) from None
        except EvenvoiceError:
            self._is_waiting = False
            raise
        self._is_waiting = False
        return reply


class SphinxPool:
    """Each session has a process to itself. Processes start on demand, and wait `idle_timeout` seconds for the next."""

    def __init__(self, settings: SphinxSettings, idle_timeout: Seconds) -> None:
        self._settings = settings
        self._idle_timeout = idle_timeout
        self._idle: dict[_Child, asyncio.TimerHandle] = {}
        self._children: set[_Child] = set()
        atexit.register(self._stop_all)  # A forced exit skips `close`, and would wait on the children for ever.

    def adapt(self, config: Config) -> Config:
        require_pocketsphinx()
        if config.preset != "sphinx":
            raise ConfigError(f"PocketSphinx's model needs the preset sphinx, not {config.preset}. Leave preset out.")
        return replace(config, features="mfcc", cmn=True, deltas=0, audio=False)

    def wait_until_ready(self) -> None:
        """Its processes start when they are needed."""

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
            child = _Child(self._settings)
            self._children.add(child)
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
        self._frames = 0
        self._unanswered = 0  # The first frame whose words are not final.

    async def _call(self, method: str, *arguments: Any) -> Any:
        try:
            reply, self._unanswered = await self._child.call(method, *arguments)
        except DiedError:
            logging.getLogger("evenvoice").warning("a decoder died, and another takes over")
            self._pool.release(self._child)
            self._child = await self._pool.lend(self.options, self._unanswered)
            for first, features, speech in self._kept:
                answered = max(self._unanswered - first, 0)
                if answered < len(speech):
                    await self._child.call("accept", features[answered:], speech[answered:])
            reply, self._unanswered = await self._child.call(method, *arguments)
        return reply

    async def accept(self, frames: Frames) -> list[Result]:
        results: list[Result] = []
        for start in range(0, len(frames), _FRAMES_PER_CALL):
            features = frames.features[start : start + _FRAMES_PER_CALL]
            speech = frames.speech[start : start + _FRAMES_PER_CALL]
            del results[-1:]  # Each call's results end in a partial one, which the next call's supersede.
            results += await self._call("accept", features, speech)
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

"""A recognizer elsewhere that speaks Vosk's WebSocket protocol. It is sent the normalized audio."""

import asyncio
import json
import logging
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import asdict, replace
from typing import Any

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, WebSocketException

from evenvoice.config import Config
from evenvoice.engine.frames import Frames
from evenvoice.engine.samples import to_pcm
from evenvoice.errors import RecognizerError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Result, Wishes

_EOF = '{"eof" : 1}'
"""The stock server compares this as text, spaces and all."""
_MESSAGE: Seconds = 0.25
"""The most audio in one message. The server can close only one utterance in each."""


class Upstream:
    name = "upstream"

    def __init__(self, url: str, timeout: Seconds) -> None:
        self._url, self._timeout = url, timeout

    def adapt(self, config: Config) -> Config:
        return replace(config, audio=True, features="mfcc", deltas=0)

    async def open(self, config: Config, wishes: Wishes) -> "_Session":
        session = _Session(self._url, self._timeout, config.output_rate, wishes)
        await session.connect()
        return session

    async def close(self) -> None:
        """Sessions own the connections, so there is nothing to close."""


class _Session:
    """Not every server knows `reset`, so an utterance ends with `eof`, and the next has a new connection."""

    def __init__(self, url: str, timeout: Seconds, rate: int, wishes: Wishes) -> None:
        self._url, self._timeout, self._rate = url, timeout, rate
        self._config = {"sample_rate": rate} | {name: wish for name, wish in asdict(wishes).items() if wish}
        self._socket: ClientConnection | None = None
        self._sent = self._sent_before = 0  # Samples in all, and before this connection.

    @asynccontextmanager
    async def _guarded(self) -> AsyncIterator[None]:
        """Clients are told what went wrong, but not the URL, which may hold a key."""
        try:
            async with asyncio.timeout(self._timeout):
                yield
            return
        except TimeoutError as error:
            cause, fault = repr(error), f"did not answer within {self._timeout:g} s"
        except ConnectionClosed as error:
            cause, fault = str(error), "closed the connection in mid-stream"
        except (OSError, WebSocketException) as error:
            cause, fault = f"{type(error).__name__}: {error}", "cannot be reached"
        except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
            cause, fault = type(error).__name__, "sent a reply that is not a Vosk result"
        cause = re.sub(r"wss?://\S+", "the URL", cause)[:200]
        logging.getLogger("evenvoice").error("the upstream %s", fault, extra={"facts": {"cause": cause}})
        await self.close()
        raise RecognizerError(f"The upstream recognizer {fault}. Try again, or tell the service's operator.")

    async def connect(self) -> ClientConnection:
        if self._socket is None:
            async with self._guarded():
                self._socket = await connect(
                    self._url, compression=None, proxy=None, open_timeout=None, ping_interval=None
                )
                await self._socket.send(json.dumps({"config": self._config}))
            self._sent_before = self._sent
        return self._socket

    async def _ask(self, message: bytes | str) -> Result:
        socket = await self.connect()
        async with self._guarded():
            await socket.send(message)
            reply = json.loads(await socket.recv())
            if "error" in reply:  # Another evenvoice says so before it closes.
                raise RecognizerError(f"The upstream recognizer failed: {reply['error']!s:.300}")
            return _parse(reply, self._sent_before / self._rate)

    async def accept(self, frames: Frames) -> list[Result]:
        results: list[Result] = []
        step = round(_MESSAGE * self._rate)
        for start in range(0, len(frames.audio), step):
            samples = frames.audio[start : start + step]
            results = [*(result for result in results if result.final), await self._ask(to_pcm(samples))]
            self._sent += len(samples)
        return results

    async def keep_alive(self) -> None:
        if self._socket is not None:
            await self._ask(b"")

    async def end_utterance(self) -> Result:
        if self._socket is None:
            return Result("", final=True)
        result = await self._ask(_EOF)
        await self.close()
        return replace(result, final=True)

    async def close(self) -> None:
        socket, self._socket = self._socket, None
        if socket is not None:
            socket.close_timeout = 0.5
            await socket.close()


def _parse(reply: dict[str, Any], elapsed: Seconds) -> Result:
    """`elapsed` moves the words' times from this connection's clock to the stream's."""
    if "partial" in reply:
        return Result(str(reply.pop("partial")), final=False, details=reply)
    for guess in reply.get("alternatives", [reply]):
        for word in guess.get("result", []) if elapsed else []:
            word["start"], word["end"] = word["start"] + elapsed, word["end"] + elapsed
    text = reply["alternatives"][0]["text"] if "alternatives" in reply else reply.pop("text")
    return Result(str(text).strip(), final=True, details=reply)

"""An upstream that speaks Vosk's WebSocket protocol.

Vosk's servers differ. The one in C++ answers `config` too, so its replies run one message behind, and
it closes only at the message after `eof`. The one for GPUs may answer `eof` with an empty message.
"""

import asyncio
import json
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, WebSocketException

from evenvoice.config import Config
from evenvoice.engine.front.samples import to_pcm
from evenvoice.engine.stream.frames import Frames
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import ModelInfo, RecognitionOptions, Result, default_model, joined, shifted
from evenvoice.recognizers.upstream.base import CLOSED, MAX_ANSWER_BYTES, UNREACHABLE, Upstream

_EOF = '{"eof" : 1}'  # The stock server compares this as text, spaces and all.
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")
_MAX_MESSAGE: Seconds = 0.25  # Of audio. The server can close only one utterance for each message.
_CLOSE_WAIT: Seconds = 2  # After its final result for `eof`, a server gets this long to close or to say more.
_CLOSING_HANDSHAKE: Seconds = 0.5


class VoskUpstream(Upstream):
    ANSWER = "a Vosk result"
    FAULTS: ClassVar = {ConnectionClosed: CLOSED, WebSocketException: UNREACHABLE}

    async def models(self) -> list[ModelInfo]:
        return [default_model(self.settings, "vosk")]

    async def open(self, config: Config, options: RecognitionOptions) -> "_Session":
        session = _Session(self, config.output_rate, options)
        await session.connect()
        return session


class _Session:
    """Not every server knows `reset`, so an utterance ends with `eof`, and the next has a new connection."""

    withholds = False  # Vosk invents no words for noise.

    def __init__(self, upstream: Upstream, rate: int, options: RecognitionOptions) -> None:
        self.options = options
        self._upstream = upstream
        self._rate = rate
        asked = {
            "words": options.words or options.segments,  # A segment is timed by its words.
            "phrase_list": options.phrase_list,
            "max_alternatives": options.max_alternatives,
        }
        self._config = {"sample_rate": rate} | {name: value for name, value in asked.items() if value}
        self._socket: ClientConnection | None = None
        self._sent = 0  # Samples, over all connections.
        self._sent_before = 0  # Samples, over the connections before this one.
        self._pending: list[Result] = []  # The final results that are not yet returned, and the latest partial one.

    async def connect(self) -> ClientConnection:
        if self._socket is None:
            async with self._upstream.guarded():
                self._socket = await connect(
                    self._upstream.url,
                    additional_headers=self._upstream.headers,
                    compression=None,
                    proxy=None,
                    open_timeout=None,
                    ping_interval=None,
                    max_size=MAX_ANSWER_BYTES,
                )
                await self._socket.send(json.dumps({"config": self._config}))
            self._sent_before = self._sent
        return self._socket

    async def _reply(self, socket: ClientConnection) -> Result:
        reply = _decoded(await socket.recv())
        if "error" in reply:  # An upstream that is itself evenvoice sends this before it closes.
            said = self._upstream.quoted(reply["error"])
            raise self._upstream.failure(f"failed: {said.rstrip('.')}", said)
        result = _parse(reply, self._sent_before / self._rate)
        return replace(result, answered=self._sent / self._rate)

    async def _exchange(self, message: bytes | str) -> None:
        socket = await self.connect()
        async with self._upstream.guarded():
            await socket.send(message)
            finals = [result for result in self._pending if result.final]
            self._pending = [*finals, await self._reply(socket)]

    def _take_pending(self) -> list[Result]:
        results = self._pending
        self._pending = []
        return results

    async def accept(self, frames: Frames) -> list[Result]:
        step = round(_MAX_MESSAGE * self._rate)
        for start in range(0, len(frames.audio), step):
            samples = frames.audio[start : start + step]
            await self.connect()  # First, so that a new connection's clock starts before these samples.
            self._sent += len(samples)
            await self._exchange(to_pcm(samples))
        return self._take_pending()

    async def keep_alive(self) -> None:
        if self._socket is not None:
            await self._exchange(b"")

    async def end_utterance(self) -> Result:
        socket = self._socket
        if socket is not None:
            await self._exchange(_EOF)
            await self._await_late_reply(socket)
            last = self._pending[-1]
            if not last.final:
                self._pending.append(Result(last.text, final=True, answered=last.answered))
            await self.close()
        return joined(self._take_pending())

    async def _await_late_reply(self, socket: ClientConnection) -> None:
        """Send a second `eof` for the server that is one message behind. Any other has closed by now."""
        async with self._upstream.guarded(_CLOSE_WAIT):
            with suppress(ConnectionClosed):
                await socket.send(_EOF)
            with suppress(ConnectionClosed, TimeoutError):
                async with asyncio.timeout(_CLOSE_WAIT if self._pending[-1].final else None):
                    self._pending.append(await self._reply(socket))

    async def close(self) -> None:
        socket = self._socket
        self._socket = None
        if socket is not None:
            socket.close_timeout = _CLOSING_HANDSHAKE
            await socket.close()


def _decoded(message: str | bytes) -> Any:
    """JSON can spell half a surrogate pair, which UTF-8 cannot encode for a client. So each is replaced."""
    reply = json.loads(message.strip() or '{"text": ""}')
    unescaped = json.dumps(reply, ensure_ascii=False)
    return json.loads(_LONE_SURROGATE.sub("\N{REPLACEMENT CHARACTER}", unescaped))


def _parse(reply: dict[str, Any], elapsed: Seconds) -> Result:
    """`elapsed` moves the words' times from this connection's clock to the stream's."""
    if "partial" in reply:
        return Result(reply.pop("partial").strip(), final=False, native={"vosk": reply})
    hypotheses = reply.get("alternatives", [reply])
    for hypothesis in hypotheses:
        if "result" in hypothesis:
            words = [word | {"word": word["word"].strip()} for word in hypothesis["result"]]
            hypothesis["result"] = shifted(words, elapsed)
    best = hypotheses[0]
    return Result(best["text"].strip(), final=True, words=best.get("result", ()), native={"vosk": reply})

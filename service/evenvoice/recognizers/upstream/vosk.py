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

    withholds = False  # It invents no words for noise.

    def __init__(self, upstream: Upstream, rate: int, options: RecognitionOptions) -> None:
        self.options = options
        self._upstream, self._rate = upstream, rate
        asked = {name: getattr(options, name) for name in ("words", "phrase_list", "max_alternatives")}
        asked["words"] |= options.segments
        self._config = {"sample_rate": rate} | {name: value for name, value in asked.items() if value}
        self._socket: ClientConnection | None = None
        self._sent = self._sent_before = 0  # Samples in all, and before this connection.
        self._pending: list[Result] = []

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
        reply = json.loads((await socket.recv()).strip() or '{"text": ""}')
        # JSON can spell half a surrogate pair, which no answer of ours could hold.
        reply = json.loads(_LONE_SURROGATE.sub("\N{REPLACEMENT CHARACTER}", json.dumps(reply, ensure_ascii=False)))
        if "error" in reply:  # Another evenvoice says so before it closes.
            said = self._upstream.quoted(reply["error"])
            raise self._upstream.failure(f"failed: {said.rstrip('.')}", said)
        return replace(_parse(reply, self._sent_before / self._rate), answered=self._sent / self._rate)

    async def _exchange(self, message: bytes | str) -> None:
        socket = await self.connect()
        async with self._upstream.guarded():
            await socket.send(message)
            self._pending = [*(result for result in self._pending if result.final), await self._reply(socket)]

    async def accept(self, frames: Frames) -> list[Result]:
        step = round(_MAX_MESSAGE * self._rate)
        for samples in (frames.audio[start : start + step] for start in range(0, len(frames.audio), step)):
            await self.connect()
            self._sent += len(samples)
            await self._exchange(to_pcm(samples))
        results, self._pending = self._pending, []
        return results

    async def keep_alive(self) -> None:
        if self._socket is not None:
            await self._exchange(b"")

    async def end_utterance(self) -> Result:
        if (socket := self._socket) is not None:
            await self._exchange(_EOF)
            async with self._upstream.guarded(_CLOSE_WAIT):
                with suppress(ConnectionClosed):
                    await socket.send(_EOF)
                with suppress(ConnectionClosed, TimeoutError):
                    async with asyncio.timeout(_CLOSE_WAIT if self._pending[-1].final else None):
                        self._pending.append(await self._reply(socket))
            if not (last := self._pending[-1]).final:
                self._pending.append(Result(last.text, final=True, answered=last.answered))
            await self.close()
        results, self._pending = self._pending, []
        return joined(results)

    async def close(self) -> None:
        socket, self._socket = self._socket, None
        if socket is not None:
            socket.close_timeout = 0.5
            await socket.close()


def _parse(reply: dict[str, Any], elapsed: Seconds) -> Result:
    """`elapsed` moves the words' times from this connection's clock to the stream's."""
    if "partial" in reply:
        return Result(reply.pop("partial").strip(), final=False, native={"vosk": reply})
    hypotheses = reply.get("alternatives", [reply])
    for hypothesis in hypotheses:
        if "result" in hypothesis:
            words = [word | {"word": word["word"].strip()} for word in hypothesis["result"]]
            hypothesis["result"] = shifted(words, elapsed)
    return Result(hypotheses[0]["text"].strip(), True, hypotheses[0].get("result", ()), native={"vosk": reply})

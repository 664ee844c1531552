"""Recognize a Realtime session's items, one after another. Each has a recognizer's session of its own."""

import secrets
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames
from evenvoice.errors import EvenvoiceError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import RecognitionOptions, Recognizer, Result, Session, joined
from evenvoice.server.errors import openai_fault, report
from evenvoice.server.monitoring import logs

_EVENTS = "conversation.item.input_audio_transcription"
_PASSED_ON = ("languages", "logprobs")  # The fields of an OpenAI upstream's answer that the client also gets.


def new_id(prefix: str) -> str:
    return f"{prefix}_{secrets.token_hex(10)}"


@dataclass(eq=False)
class Item:
    """One turn's audio. The first two fields belong to the connection's reader, and the rest to `Items`."""

    id: str = field(default_factory=lambda: new_id("item"))
    seconds: Seconds = 0
    finals: list[Result] = field(default_factory=list)
    told: str = ""  # The text of its deltas so far.
    failure: EvenvoiceError | None = None


class Items:
    def __init__(self, recognizer: Recognizer, config: Config, send: Callable[..., Awaitable[None]]) -> None:
        """`send` takes an event's type, and its fields by name."""
        self.owed: deque[Item] = deque()  # Items that are committed, and have neither completed nor failed.
        self._recognizer = recognizer
        self._config = config
        self._send = send
        self._session: Session | None = None

    async def give(self, item: Item, frames: Frames, options: RecognitionOptions) -> None:
        """Feed the recognizer. Only its final results are sent as deltas, since a partial result may change."""
        if item.failure:
            return
        try:
            self._session = self._session or await self._recognizer.open(self._config, options)
            self._session.options = options
            results = await self._session.accept(frames)
        except EvenvoiceError as error:
            item.failure = error
            return
        await self._add(item, [result for result in results if result.final])

    async def complete(self, item: Item, options: RecognitionOptions) -> None:
        if self._session and not item.failure:
            self._session.options = options
            try:
                await self._add(item, [await self._session.end_utterance()])
            except EvenvoiceError as error:
                item.failure = error
        self.owed.remove(item)
        if item.failure:
            await self._fail(item, item.failure)
        else:
            await self._send(f"{_EVENTS}.completed", item_id=item.id, content_index=0, **_outcome(item))
        await self.close()

    async def give_up(self, error: EvenvoiceError) -> None:
        while self.owed:
            await self._fail(self.owed.popleft(), error)

    async def _fail(self, item: Item, error: EvenvoiceError) -> None:
        fault = openai_fault(error, report(error))
        await self._send(f"{_EVENTS}.failed", item_id=item.id, content_index=0, error=fault)

    async def close(self) -> None:
        """Drop what the recognizer has been given of the current item."""
        session, self._session = self._session, None
        if session:
            await session.close()

    async def _add(self, item: Item, finals: list[Result]) -> None:
        item.finals += finals
        if any(result.text for result in finals):
            text = joined(item.finals).text
            await self._send(f"{_EVENTS}.delta", item_id=item.id, content_index=0, delta=text.removeprefix(item.told))
            item.told = text


def _outcome(item: Item) -> dict[str, Any]:
    result = joined(item.finals)
    native = result.native.get("openai", {})
    fields = {name: native[name] for name in _PASSED_ON if isinstance(native.get(name), list)}
    usage = {"type": "duration", "seconds": round(item.seconds, 3)}
    return {"transcript": result.text, "usage": usage, **fields, **logs.note_result(result)}

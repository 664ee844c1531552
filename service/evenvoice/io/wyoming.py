"""Read Wyoming's events within a bound. The library's own reader takes any length that a header states."""

import asyncio
import json
from typing import cast

from wyoming.event import Event, async_read_event

from evenvoice.errors import LimitError


class EventReader:
    def __init__(self, stream: asyncio.StreamReader, largest: int) -> None:
        self._stream = stream
        self._largest = largest
        self._ended = False

    async def read(self) -> Event:
        """Raises EOFError at the stream's end, and ValueError for what is no event."""
        try:
            event = await async_read_event(cast(asyncio.StreamReader, self))
        except (LookupError, TypeError, AttributeError, RecursionError):
            event = None
        if self._ended:
            raise EOFError("The stream has ended.")
        if event is None or not isinstance(event.type, str) or not isinstance(event.data or {}, dict):
            raise ValueError("This is no Wyoming event.")
        # This raises a ValueError for half a surrogate pair, which JSON can hold but UTF-8 cannot.
        json.dumps(event.data, ensure_ascii=False).encode()
        return event

    async def readline(self) -> bytes:
        line = await self._stream.readline()
        self._ended = not line
        return line

    async def readexactly(self, size: int) -> bytes:
        if size > self._largest:
            raise LimitError(f"An event of {size} bytes is over the limit of {self._largest}. Send smaller ones.")
        return await self._stream.readexactly(size)

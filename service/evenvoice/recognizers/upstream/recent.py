"""Cache an upstream's description of itself, for callers that cannot wait long."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Generic, TypeVar

from evenvoice.errors import RecognizerError
from evenvoice.presets import Seconds

Answer = TypeVar("Answer")

_MAX_WAIT: Seconds = 0.25  # Home Assistant gives `describe` one second, and has the network to cross.


class Recent(Generic[Answer]):
    def __init__(self, ask: Callable[[], Awaitable[Answer]]) -> None:
        self._ask = ask
        self._deadline = 0.0  # On the event loop's clock. Callers wait for the open question until then.
        self._asking: asyncio.Task[None] | None = None
        self._last: Answer | None = None

    def refresh(self) -> asyncio.Task[None]:
        """Ask again, unless a question is still open."""
        if self._asking is None or self._asking.done():
            self._asking = asyncio.create_task(self._keep_answer())
            self._deadline = asyncio.get_running_loop().time() + _MAX_WAIT
        return self._asking

    async def get(self) -> Answer | None:
        """A fresh answer if it comes soon, or else the last one. One that comes late is kept for the next call."""
        asking = self.refresh()
        time_left = max(self._deadline - asyncio.get_running_loop().time(), 0)
        await asyncio.wait([asking], timeout=time_left)
        return self._last

    async def _keep_answer(self) -> None:
        with suppress(RecognizerError):  # The next recognition will meet the same fault, and report it.
            self._last = await self._ask()

"""Do a connection's slow work in order, while the connection goes on reading its audio and answering its pings."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Self

from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.server.streams.conversation import Conversation

Job = Callable[[], Awaitable[None]]

MOST_AHEAD: Seconds = 120  # Reading pauses while this much audio waits for the recognizer, which bounds the memory.


class WorkQueue:
    """If a job raises an error, the rest are dropped, and the connection's own task raises it."""

    def __init__(self, conversation: Conversation) -> None:
        self._conversation = conversation
        self._jobs: deque[tuple[Job, Seconds]] = deque()
        self._seconds: Seconds = 0
        self._task: asyncio.Task[None] | None = None
        self._job_done = asyncio.Event()
        self._failure: Exception | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._failure = None  # Its traceback refers to self, which would make a reference cycle.
        self._jobs.clear()
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def add(self, job: Job, seconds: Seconds = 0) -> None:
        """`seconds` is the audio that the job holds. A job counts as at least a frame, to bound the queue's length."""
        await self._wait_until(lambda: self._seconds < MOST_AHEAD)
        seconds = max(seconds, FRAME_SHIFT)
        self._jobs.append((job, seconds))
        self._seconds += seconds
        if not self._task:
            self._conversation.set_working(True)
            self._task = asyncio.create_task(self._work())

    async def finish(self) -> None:
        await self._wait_until(lambda: not self._task)

    async def _wait_until(self, condition: Callable[[], bool]) -> None:
        while not (self._failure or condition()):
            self._job_done.clear()
            await self._job_done.wait()
        if self._failure:
            raise self._failure

    async def _work(self) -> None:
        try:
            while self._jobs:
                job, seconds = self._jobs.popleft()
                await job()
                self._seconds -= seconds
                self._job_done.set()
        except Exception as error:  # Whatever it is, it is raised again where the connection deals with errors.
            self._failure = error
            self._conversation.fail(error)
        finally:
            self._task = None
            self._conversation.set_working(False)
            self._job_done.set()

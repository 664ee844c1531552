"""A whole recording to its words, whichever protocol brought it."""

import asyncio
from collections.abc import Awaitable
from dataclasses import replace
from typing import Any, TypeVar

from starlette.concurrency import iterate_in_threadpool
from starlette.requests import ClientDisconnect

from evenvoice.recognizers.base import Result, Wishes, joined, warnings_of
from evenvoice.server import logs
from evenvoice.server.body import Body
from evenvoice.server.schemas import TranscribeQuery
from evenvoice.server.upload import Upload, opened
from evenvoice.server.worker import Worker

Answer = TypeVar("Answer")


async def transcribe(
    worker: Worker, body: Body, query: TranscribeQuery, wishes: Wishes, state: Any = None
) -> tuple[list[Result], Upload]:
    """The final result of each utterance. The upload's warnings include the recognizer's."""
    config, results = worker.config_for(query, recognizing=True), []
    async with worker.recognition(config, replace(wishes, whole=True)) as session:
        async with opened(worker, body, query.as_input(), config, state) as upload:
            async for frames in iterate_in_threadpool(upload.frames(query.prime)):
                results += [result for result in await _unless_gone(body, session.accept(frames)) if result.final]
        body.held.close()  # Waiting for an upstream is no upload.
        results.append(await _unless_gone(body, session.end_utterance()))
    logs.note_result(whole := joined(results))
    if warnings := warnings_of(whole):
        logs.note(warnings=warnings)
        upload.warnings += warnings
    return results, upload


async def _unless_gone(body: Body, answer: Awaitable[Answer]) -> Answer:
    task = asyncio.ensure_future(answer)
    try:
        await asyncio.wait([task, body.gone], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            return task.result()
    finally:
        if task.cancel():
            await asyncio.wait([task])
    raise ClientDisconnect

"""evenvoice's own REST routes, which take a whole recording."""

import json
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Query, Request
from starlette.concurrency import iterate_in_threadpool, run_in_threadpool
from starlette.requests import ClientDisconnect
from starlette.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from evenvoice.config import Config
from evenvoice.io.audio.wav_writer import write_wav
from evenvoice.io.corpora.utterance import as_key
from evenvoice.io.features.encoders import Extraction
from evenvoice.io.states import format_state, parse_state
from evenvoice.recognizers.base import Wishes, joined_text
from evenvoice.server import schemas
from evenvoice.server.upload import IN_MEMORY, Upload, opened, received
from evenvoice.server.worker import Worker

_BINARY = {"schema": {"type": "string", "format": "binary"}}
_STATE = {
    "type": "string",
    "description": "The speaker's state to start from, or empty. The answer then has the new one: "
    "in its JSON, or else in the header Evenvoice-State.",
}
_BODY = {
    "requestBody": {
        "required": True,
        "description": "An audio file of any format, which is told by content.",
        "content": {
            "multipart/form-data": {
                "schema": {
                    "type": "object",
                    "required": ["file"],
                    "properties": {"file": _BINARY["schema"], "state": _STATE},
                }
            },
            "application/octet-stream": _BINARY,
        },
    }
}
_ERRORS = {
    400: "A parameter or the state is wrong.",
    401: "The API key is missing or wrong.",
    403: "The page's origin is not allowed.",
    408: "The upload stalled.",
    413: "The body or its duration is over the limit.",
    422: "The body is not usable audio.",
    429: "Too much work is in progress.",
    503: "The service is stopping, or the recognizer failed.",
}
_MEDIA_TYPES = {"json": "application/json", "csv": "text/csv"}

router = APIRouter(
    prefix="/v1", responses={status: {"model": schemas.Error, "description": why} for status, why in _ERRORS.items()}
)


class _Download(StreamingResponse):
    """Sends `content`, and then releases what it was read from, even if the client has gone."""

    def __init__(self, content: Iterator[bytes], media_type: str, upload: Upload, held: ExitStack) -> None:
        headers = {"Evenvoice-Warnings": json.dumps(upload.warnings)} if upload.warnings else {}
        if upload.state and media_type != _MEDIA_TYPES["json"]:
            headers["Evenvoice-State"] = format_state(upload.state)
        super().__init__(content, media_type=media_type, headers=headers)
        self._held = held.pop_all()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._held:
            await super().__call__(scope, receive, send)


@asynccontextmanager
async def _received(request: Request, query: schemas.UploadQuery, config: Config) -> AsyncIterator[Upload]:
    async with received(request, fields=["state"]) as body:
        state = parse_state(body.fields.get("state", ""))
        async with opened(request, body.file, query.as_input(), config, state) as upload:
            yield upload
            upload.state = upload.processor.state() if "state" in body.fields else None


@router.post(
    "/features",
    response_model=schemas.Features,
    responses={200: {"content": {"application/octet-stream": _BINARY, "text/csv": {"schema": {"type": "string"}}}}},
    openapi_extra=_BODY,
)
async def features(request: Request, query: Annotated[schemas.FeaturesQuery, Query()]) -> StreamingResponse:
    """Normalized features of a recording, one row every 10 ms."""
    config = query.as_config()
    with ExitStack() as held:
        extraction = Extraction(config, as_key(query.key))
        held.callback(extraction.close)
        async with _received(request, query, config) as upload:
            await run_in_threadpool(extraction.extend, upload.frames(query.prime))
        extraction.warnings, extraction.state = upload.warnings, upload.state
        media_type = _MEDIA_TYPES.get(query.format, "application/octet-stream")
        return _Download(extraction.encode(query.format), media_type, upload, held)


@router.post(
    "/normalize",
    response_class=StreamingResponse,
    responses={200: {"content": {"audio/wav": _BINARY}}},
    openapi_extra=_BODY,
)
async def normalize(request: Request, query: Annotated[schemas.UploadQuery, Query()]) -> StreamingResponse:
    """The recording with its noise removed and its speaker normalized: 16-bit WAV at the preset's rate."""
    config = replace(query.as_config(), audio=True)
    with ExitStack() as held:
        file = held.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY))
        async with _received(request, query, config) as upload:
            await run_in_threadpool(write_wav, file, config.output_rate, upload.frames(query.prime))
        file.seek(0)
        return _Download(iter(lambda: file.read(1 << 18), b""), "audio/wav", upload, held)


@router.post("/transcribe", response_model_exclude_none=True, openapi_extra=_BODY)
async def transcribe(request: Request, query: Annotated[schemas.TranscribeQuery, Query()]) -> schemas.Transcript:
    """The words that the service's recognizer hears behind the front end."""
    worker: Worker = request.app.state.worker
    config, results = worker.recognizer.adapt(query.as_config()), []
    async with (
        _received(request, query, config) as upload,
        worker.recognition(config, Wishes()) as session,
    ):
        async for frames in iterate_in_threadpool(upload.frames(query.prime)):
            results += [result for result in await session.accept(frames) if result.final]
            if await request.is_disconnected():
                raise ClientDisconnect
        results.append(await session.end_utterance())
    utterances = [result.text for result in results if result.text]
    return schemas.Transcript(
        text=joined_text(results), utterances=utterances, warnings=upload.warnings, state=upload.state
    )

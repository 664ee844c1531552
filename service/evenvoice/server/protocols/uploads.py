"""The routes that take a whole recording. Its decoding and processing run in threads, a block at a time."""

import json
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from typing import IO, Annotated, Any

from fastapi import APIRouter, Query, Request
from starlette.concurrency import iterate_in_threadpool, run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect
from starlette.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from evenvoice.config import Config
from evenvoice.engine.chain import stream_utterance
from evenvoice.engine.frames import Frames
from evenvoice.engine.processor import Processor
from evenvoice.errors import EvenvoiceError
from evenvoice.io.audio.files import Recording, open_audio
from evenvoice.io.audio.wav_writer import write_wav
from evenvoice.io.corpora.listing import as_key
from evenvoice.io.features.encoders import Extraction
from evenvoice.recognizers.base import Wishes, joined_text
from evenvoice.server import metrics, schemas
from evenvoice.server.error_codes import ProtocolError, UnavailableError
from evenvoice.server.worker import Worker

_IN_MEMORY = 4 << 20
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_BODY = {
    "requestBody": {
        "required": True,
        "description": "An audio file of any format, which is told by content.",
        "content": {
            "multipart/form-data": {
                "schema": {"type": "object", "required": ["file"], "properties": {"file": _BINARY["schema"]}}
            },
            "application/octet-stream": _BINARY,
        },
    }
}
_ERRORS = {
    400: "A parameter is unknown or wrong.",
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

    def __init__(self, content: Iterator[bytes], media_type: str, warnings: list[str], held: ExitStack) -> None:
        super().__init__(
            content, media_type=media_type, headers={"Evenvoice-Warnings": json.dumps(warnings)} if warnings else None
        )
        self._held = held.pop_all()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._held:
            await super().__call__(scope, receive, send)


async def _body(request: Request, held: ExitStack) -> IO[bytes]:
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        file = held.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))  # noqa: SIM115
        async for data in request.stream():
            file.write(data)
        return file
    remedy = "Send the audio as one file in the field named file, or as the whole body."
    try:
        form = await MultiPartParser(request.headers, request.stream(), max_files=1, max_fields=8).parse()
    except EvenvoiceError:
        raise
    except (MultiPartException, ValueError, LookupError) as error:
        raise ProtocolError(f"The form cannot be read ({getattr(error, 'message', error)}). {remedy}") from None
    for part in form.values():
        if isinstance(part, UploadFile):
            held.enter_context(part.file)
    upload = form.get("file")
    if not isinstance(upload, UploadFile):
        raise ProtocolError(f"The form has no file in the field named file. {remedy}")
    if len(form) > 1:
        raise ProtocolError("The form has fields other than file. Put parameters in the query string.")
    return upload.file


@asynccontextmanager
async def _received(
    request: Request, query: schemas.AudioQuery, config: Config
) -> AsyncIterator[tuple[Recording, Iterator[Frames]]]:
    """The upload, and its frames. Taking the next of those does signal work, so do it in a thread."""
    worker: Worker = request.app.state.worker
    try:
        with ExitStack() as held:
            opening = open_audio(await _body(request, held), query.as_input(), worker.settings.max_duration)
            recording = await run_in_threadpool(held.enter_context, opening)
            yield recording, _frames(recording, worker.with_model(config))
    except OSError as error:
        raise UnavailableError(
            f"The service has no temporary space for this upload ({error.strerror}). Stream it, or tell the operator."
        ) from None


def _frames(recording: Recording, config: Config) -> Iterator[Frames]:
    def counted() -> Iterator[Any]:
        for block in recording:
            metrics.AUDIO.inc(len(block) / recording.rate)
            yield block

    for frames in stream_utterance(Processor(replace(config, sample_rate=recording.rate)), counted()):
        yield frames
    metrics.sample(frames)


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
        async with _received(request, query, config) as (recording, frames):
            await run_in_threadpool(extraction.extend, frames)
        extraction.warnings = recording.warnings
        media_type = _MEDIA_TYPES.get(query.format, "application/octet-stream")
        return _Download(extraction.encode(query.format), media_type, recording.warnings, held)


@router.post(
    "/normalize",
    response_class=StreamingResponse,
    responses={200: {"content": {"audio/wav": _BINARY}}},
    openapi_extra=_BODY,
)
async def normalize(request: Request, query: Annotated[schemas.AudioQuery, Query()]) -> StreamingResponse:
    """The recording with its noise removed and its speaker normalized: 16-bit WAV at the preset's rate."""
    config = replace(query.as_config(), audio=True)
    with ExitStack() as held:
        file = held.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY))
        async with _received(request, query, config) as (recording, frames):
            await run_in_threadpool(write_wav, file, config.output_rate, frames)
        file.seek(0)
        return _Download(iter(lambda: file.read(1 << 18), b""), "audio/wav", recording.warnings, held)


@router.post("/transcribe", openapi_extra=_BODY)
async def transcribe(request: Request, query: Annotated[schemas.AudioQuery, Query()]) -> schemas.Transcript:
    """The words that the service's recognizer hears behind the front end."""
    worker: Worker = request.app.state.worker
    config, results = worker.recognizer.adapt(query.as_config()), []
    async with (
        _received(request, query, config) as (recording, parts),
        worker.recognition(config, Wishes()) as session,
    ):
        async for frames in iterate_in_threadpool(parts):
            results += [result for result in await session.accept(frames) if result.final]
            if await request.is_disconnected():
                raise ClientDisconnect
        results.append(await session.end_utterance())
    utterances = [result.text for result in results if result.text]
    return schemas.Transcript(text=joined_text(results), utterances=utterances, warnings=recording.warnings)

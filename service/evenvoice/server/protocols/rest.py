"""evenvoice's own REST routes, which take a whole recording."""

import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Annotated, Any

from fastapi import APIRouter, Query, Request
from starlette.concurrency import run_in_threadpool
from starlette.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames
from evenvoice.io.audio.split import audio_of
from evenvoice.io.audio.wav_writer import write_wav
from evenvoice.io.corpora.utterance import as_key
from evenvoice.io.features.encoders import Extraction
from evenvoice.io.states import format_state, parse_state
from evenvoice.recognizers.base import RecognitionOptions, joined, labelled_segments
from evenvoice.server import schemas
from evenvoice.server.uploads.body import IN_MEMORY_BYTES, Body, received
from evenvoice.server.uploads.processing import Upload, opened, recognize
from evenvoice.server.worker.shared import Worker

_BINARY = {"schema": {"type": "string", "format": "binary"}}
_STATE = {
    "type": "string",
    "default": "",
    "description": "The speaker's state to start from, or empty. The answer then has the new one: "
    "in its JSON, or else in the header Evenvoice-State. With Accept: multipart/form-data, "
    "the answer is a form with the fields state and file.",
}
_FORM = {"type": "object", "required": ["file"], "properties": {"file": _BINARY["schema"], "state": _STATE}}
_BODY = {
    "requestBody": {
        "required": True,
        "description": "An audio file of any format, which is told by content. A form may also hold any parameter.",
        "content": {"multipart/form-data": {"schema": _FORM}, "application/octet-stream": _BINARY},
    }
}
_DOWNLOAD_BLOCK_BYTES = 1 << 18
_FORM_TYPE = "multipart/form-data"
_MEDIA_TYPES = {"json": "application/json", "csv": "text/csv"}

router = APIRouter(
    prefix="/v1",
    responses={status: {"model": schemas.Error, "description": why} for status, why in schemas.STATUSES.items()},
)


class _Download(StreamingResponse):
    """Sends `content`, and then releases what it was read from, even if the client has gone."""

    def __init__(
        self, request: Request, content: Iterator[bytes], media_type: str, body: Body, upload: Upload, held: ExitStack
    ) -> None:
        headers = upload.headers
        state = _new_state(body, upload)
        if state and media_type != _MEDIA_TYPES["json"]:
            if _FORM_TYPE in request.headers.get("accept", "").lower():
                boundary = secrets.token_hex(16)
                content = _as_form(boundary, format_state(state), media_type, content)
                media_type = f"{_FORM_TYPE}; boundary={boundary}"
            else:
                headers["Evenvoice-State"] = format_state(state)
        super().__init__(content, media_type=media_type, headers=headers)
        self._held = held.pop_all()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._held:
            await super().__call__(scope, receive, send)


def _as_form(boundary: str, state: str, media_type: str, content: Iterator[bytes]) -> Iterator[bytes]:
    """Wrap the state and the content in a form. A state can exceed a client's header limit: 8,190 bytes in aiohttp."""
    part = f"--{boundary}\r\nContent-Disposition: form-data; "
    yield f'{part}name="state"\r\n\r\n{state}\r\n'.encode()
    yield f'{part}name="file"; filename="file"\r\nContent-Type: {media_type}\r\n\r\n'.encode()
    yield from content
    yield f"\r\n--{boundary}--\r\n".encode()


def _with_form(request: Request, query: schemas.Query, body: Body) -> schemas.Query:
    settings = {name: values for name, values in body.fields.items() if name != "state"}
    return schemas.with_form(query, request.query_params, settings)


def _given_state(body: Body) -> Any:
    return parse_state(body.fields.get("state", [""])[-1])


def _new_state(body: Body, upload: Upload) -> dict[str, Any] | None:
    return upload.processor.state() if "state" in body.fields else None


@router.post(
    "/features",
    response_model=schemas.Features,
    responses={200: {"content": {"application/octet-stream": _BINARY, "text/csv": {"schema": {"type": "string"}}}}},
    openapi_extra=_BODY,
)
async def features(request: Request, query: Annotated[schemas.FeaturesQuery, Query()]) -> StreamingResponse:
    """Normalized features of a recording, one row every 10 ms."""
    worker: Worker = request.app.state.worker
    with ExitStack() as held:
        async with received(request) as body:
            query = _with_form(request, query, body)
            config = worker.config_for(query, "features")
            extraction = Extraction(config, as_key(query.key))
            held.callback(extraction.close)
            async with opened(worker, body, query, config, _given_state(body)) as upload:
                await run_in_threadpool(extraction.extend, upload.frames(query.prime))
        extraction.warnings = upload.warnings
        extraction.state = _new_state(body, upload)
        extraction.channels = upload.channels
        media_type = _MEDIA_TYPES.get(query.format, "application/octet-stream")
        return _Download(request, extraction.encode(query.format), media_type, body, upload, held)


def _write_audio(file: IO[bytes], config: Config, parts: Iterator[Frames]) -> None:
    with audio_of(parts, config) as (channels, blocks):
        write_wav(file, config.output_rate, blocks, channels)


@router.post(
    "/normalize",
    response_class=StreamingResponse,
    responses={200: {"content": {"audio/wav": _BINARY}}},
    openapi_extra=_BODY,
)
async def normalize(request: Request, query: Annotated[schemas.NormalizeQuery, Query()]) -> StreamingResponse:
    """The recording, cleaned for a recognizer: 16-bit WAV at the preset's rate."""
    worker: Worker = request.app.state.worker
    with ExitStack() as held:
        file = held.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES))
        async with received(request) as body:
            query = _with_form(request, query, body)
            config = worker.config_for(query, "audio")
            async with opened(worker, body, query, config, _given_state(body)) as upload:
                await run_in_threadpool(_write_audio, file, config, upload.frames(query.prime))
        file.seek(0)
        content = iter(lambda: file.read(_DOWNLOAD_BLOCK_BYTES), b"")
        return _Download(request, content, "audio/wav", body, upload, held)


@router.post("/transcribe", response_model_exclude_none=True, openapi_extra=_BODY)
async def transcribe(request: Request, query: Annotated[schemas.TranscribeQuery, Query()]) -> schemas.Transcript:
    """The words that the service's recognizer hears behind the front end."""
    async with received(request) as body:
        query = _with_form(request, query, body)
        worker = request.app.state.worker
        state = _given_state(body)
        results, upload = await recognize(worker, body, query, RecognitionOptions(speakers=True), state)
    whole = joined(results)
    segments = [schemas.Segment(**each) for each in labelled_segments(whole)]
    utterances = segments if whole.talkers > 1 and segments else results
    return schemas.Transcript(
        text=whole.text,
        utterances=[each.text for each in utterances if each.text],
        segments=segments or None,
        warnings=upload.warnings,
        channels=upload.channels,
        state=_new_state(body, upload),
    )

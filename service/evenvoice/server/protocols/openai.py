"""OpenAI's transcription API, so that its clients need only a new base URL."""

import json
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Request
from pydantic import BaseModel, Field
from starlette.responses import JSONResponse, PlainTextResponse, Response

from evenvoice.recognizers import subtitles
from evenvoice.recognizers.base import RecognitionOptions, Result, joined, with_segments
from evenvoice.server import schemas
from evenvoice.server.uploads.body import Body, received
from evenvoice.server.uploads.processing import recognize

_SUBTITLES = ("srt", "vtt")
_SETTINGS = frozenset(schemas.TranscribeQuery.model_fields)
# Clients expect these fields in every segment. The values are neutral, so that no client discards the segment.
_SEGMENT_DEFAULTS = {
    "seek": 0,
    "tokens": [],
    "temperature": 0.0,
    "avg_logprob": 0.0,
    "compression_ratio": 1.0,
    "no_speech_prob": 0.0,
}


class _Form(BaseModel):
    """The fields that the service reads. An OpenAI upstream is sent the others too, but for our own settings."""

    model: str | None = None
    language: str | None = None
    prompt: str | None = None
    response_format: Literal["json", "text", "srt", "verbose_json", "vtt", "diarized_json"] = "json"
    temperature: float | None = Field(None, ge=0, allow_inf_nan=False)
    granularities: list[Literal["word", "segment"]] = Field([], alias="timestamp_granularities[]")
    stream: bool = False

    @classmethod
    def of(cls, body: Body) -> "_Form":
        given = {
            name: [*filter(None, values)] if name.endswith("[]") else values[-1] for name, values in body.fields.items()
        }
        return schemas.validated(cls, {name: value for name, value in given.items() if value})


class OpenAiFault(BaseModel):
    message: str
    type: str
    param: None
    code: str


class OpenAiError(BaseModel):
    error: OpenAiFault


class OpenAiModel(BaseModel):
    id: str
    object: Literal["model"] = "model"
    created: int = 0
    owned_by: str = "evenvoice"


class OpenAiModels(BaseModel):
    object: Literal["list"] = "list"
    data: list[OpenAiModel]


# /docs sends each field's example, and would make up one that is missing. An empty field counts as left out.
_FORM = {"file": {"type": "string", "format": "binary"}} | {
    name: schema | ({} if schema.get("default") is not None else {"examples": [""]})
    for name, schema in _Form.model_json_schema()["properties"].items()
}
_BODY = {"multipart/form-data": {"schema": {"type": "object", "required": ["file"], "properties": _FORM}}}
router = APIRouter(
    prefix="/v1",
    tags=["OpenAI's API"],
    responses={status: {"model": OpenAiError, "description": why} for status, why in schemas.STATUSES.items()},
)


@router.get("/models")
async def models(request: Request) -> OpenAiModels:
    """The recognizer's models. One that the service runs itself answers to any name."""
    offered = await request.app.state.worker.recognizer.models()
    return OpenAiModels(data=[OpenAiModel(id=model.name) for model in offered])


@router.get("/models/{name:path}", include_in_schema=False)
async def model(request: Request, name: str) -> OpenAiModel:
    offered = await models(request)
    for each in offered.data:
        if each.id == name:
            return each
    raise HTTPException(404, "There is no such model among those of /v1/models")


@router.post(
    "/audio/transcriptions",
    responses={200: {"content": {"text/plain": {}, "text/event-stream": {}}}},
    openapi_extra={"requestBody": {"required": True, "content": _BODY}},
)
async def transcriptions(request: Request, query: Annotated[schemas.TranscribeQuery, Query()]) -> Response:
    """The words of a recording, as OpenAI gives them. Times are those of the recording that was sent."""
    async with received(request) as body:
        form = _Form.of(body)
        settings = {name: values for name, values in body.fields.items() if name in _SETTINGS}
        query = schemas.with_form(query, request.query_params, settings)
        results, upload = await recognize(request.app.state.worker, body, query, _options(form, body))
    response = _render(form, results, round(upload.seconds, 3), upload.warnings)
    response.headers.update(upload.headers)
    return response


def _options(form: _Form, body: Body) -> RecognitionOptions:
    """Text, subtitles and events are made here, so an upstream is not asked for them."""
    ours = _SETTINGS | {"stream"}
    if not form.response_format.endswith("json"):
        ours |= {"response_format"}
    native = {name: values for name, values in body.fields.items() if name not in ours and any(values)}
    timed = form.response_format in ("verbose_json", *_SUBTITLES)
    return RecognitionOptions(
        words=timed and "word" in form.granularities,
        segments=timed,
        subtitles=form.response_format in _SUBTITLES,
        speakers=form.response_format == "diarized_json",
        language=form.language,
        native={"openai": native},
    )


def _render(form: _Form, results: Sequence[Result], seconds: float, warnings: list[str]) -> Response:
    whole = joined(list(with_segments(results, seconds)))
    segments = whole.segments
    answer: dict[str, Any] = {**whole.native.get("openai", {}), "text": whole.text}
    if warnings:
        answer["warnings"] = warnings
    if form.stream:
        deltas = [{"type": "transcript.text.delta", "delta": whole.text}] if whole.text else []
        events = (f"data: {json.dumps(event)}\n\n" for event in [*deltas, answer | {"type": "transcript.text.done"}])
        return Response("".join(events), media_type="text/event-stream")
    match form.response_format:
        case "text":
            return PlainTextResponse(whole.text + "\n")
        case "srt":
            return PlainTextResponse(subtitles.srt(segments))
        case "vtt":
            return PlainTextResponse(subtitles.vtt(segments))
        case "diarized_json":  # If the recognizer does no diarization, every segment is speaker A's.
            usual = {"type": "transcript.text.segment", "speaker": "A"}
            answer["segments"] = [usual | segment | {"id": f"seg_{n}"} for n, segment in enumerate(segments)]
        case "verbose_json":
            answer["language"] = whole.language or form.language or "unknown"
            answer["segments"] = [_SEGMENT_DEFAULTS | segment | {"id": n} for n, segment in enumerate(segments)]
            if "word" in form.granularities:
                answer["words"] = list(whole.words)
        case _:
            return JSONResponse(answer)
    return JSONResponse(answer | {"task": "transcribe", "duration": seconds})

"""An upstream that serves OpenAI's transcription API, or whisper.cpp's variant of it."""

import asyncio
import io
import re
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple

import httpx
import numpy as np
import soundfile

from evenvoice.config import Config
from evenvoice.errors import ConfigError, EvenvoiceError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import (
    ModelInfo,
    RateLimitError,
    RecognitionOptions,
    Result,
    Session,
    TooLargeError,
    default_model,
)
from evenvoice.recognizers.languages import whisper_code
from evenvoice.recognizers.segmentation import utterances
from evenvoice.recognizers.segmentation.activity import Samples
from evenvoice.recognizers.settings import MEGABYTE, RecognizerSettings
from evenvoice.recognizers.upstream import openai_answers, refusals, stand_ins
from evenvoice.recognizers.upstream.base import CLOSED, MAX_ANSWER_BYTES, UNREACHABLE, Upstream
from evenvoice.recognizers.upstream.openai_answers import Models, api_error
from evenvoice.recognizers.upstream.refusals import FLAC, Experience, Fields, Negotiation, Wish
from evenvoice.recognizers.upstream.stand_ins import DEFAULT_MODEL

_ROUTE = "/audio/transcriptions"
_WHISPER_CPP_ROUTE = "/inference"
_BAD_FIELD_STATUSES = (400, 404, 410, 422)  # An unknown model gives 404.
_MAX_WAV_BYTES = 1_000_000  # Longer audio goes as FLAC. Every server reads WAV, but this is nginx's default limit.
_MIN_DURATION: Seconds = 0.1  # OpenAI refuses less.
_MAX_MODELS_REMEMBERED = 64  # Clients name them, so there must be a bound.
_MAX_MODELS_NAMED = 20  # In an error message.
_MAX_BODY_READ = 4000  # Bytes of an error that is not in the API's format, of which the log gets the start.
_KEEP_ALIVE: Seconds = 2  # Servers often drop an idle connection after 5 s.
_RETRY_AFTER = re.compile(r"[\w ,:.]{1,40}", re.ASCII)  # Seconds or a date, and so safe to pass on in a header.


class _Reply(NamedTuple):
    status: int
    content: bytes
    headers: httpx.Headers


class _Refusal(NamedTuple):
    status: int
    content: bytes
    headers: httpx.Headers
    model: str

    @property
    def reason(self) -> str:
        """The error's message in lower case. It is empty unless the fault lies in the request."""
        return api_error(self.content).message.lower() if self.status in _BAD_FIELD_STATUSES else ""

    @property
    def lacks_model(self) -> bool:
        """Whether the server seems not to have the model. A refusal of a format may name the model too."""
        reason = self.reason
        blames_model = self.model.lower() in reason and "format" not in reason
        return bool(reason) and (self.status in (404, 410) or blames_model)


class _File(NamedTuple):
    """An upload, as httpx takes it."""

    name: str
    content: bytes
    media_type: str


class OpenAiUpstream(Upstream):
    ANSWER = "an answer of OpenAI's API"
    FAULTS: ClassVar = {httpx.ConnectError: UNREACHABLE, httpx.InvalidURL: UNREACHABLE, httpx.HTTPError: CLOSED}

    def __init__(self, settings: RecognizerSettings) -> None:
        super().__init__(settings)
        self._is_whisper_cpp = self.path.endswith(_WHISPER_CPP_ROUTE)
        self._route = _WHISPER_CPP_ROUTE if self._is_whisper_cpp else _ROUTE
        self._base = self.path.removesuffix(self._route) or ("" if self._is_whisper_cpp else "/v1")
        self._max_bytes = settings.upstream_max_mb * MEGABYTE
        self._experience_of = lru_cache(_MAX_MODELS_REMEMBERED)(lambda model: Experience())
        self._client = httpx.AsyncClient(
            headers=self.headers,
            verify=ssl.create_default_context(),
            trust_env=False,
            timeout=None,
            limits=httpx.Limits(max_connections=None, keepalive_expiry=_KEEP_ALIVE),
        )

    async def close(self) -> None:
        await self._client.aclose()

    async def _request(self, method: str, route: str, audio: Seconds = 0, **body: Any) -> _Reply:
        async with self.guarded(audio):
            url = httpx.URL(self.url).copy_with(path=self._base + route)
            content = bytearray()
            async with self._client.stream(method, url, **body) as response:
                async for data in response.aiter_bytes():
                    content += data
                    if len(content) > MAX_ANSWER_BYTES:
                        raise ValueError  # `guarded` reports it as a malformed answer.
        status = response.status_code
        if self._is_whisper_cpp and status == 200 and content.startswith(b'{"error"'):
            status = 500  # whisper.cpp sends its errors with the status of success.
        return _Reply(status, bytes(content), response.headers)

    async def _listed_models(self) -> Models:
        reply = await self._request("GET", "/models")
        return openai_answers.models(reply.content if reply.status == 200 else b"")

    async def models(self) -> list[ModelInfo]:
        default = default_model(self.settings, DEFAULT_MODEL)
        listed = await self._listed_models()
        names = list(dict.fromkeys(listed.transcribing + listed.names)) or [default.name]
        return [ModelInfo(name, ["en"] if name.endswith(".en") else default.languages) for name in names]

    async def open(self, config: Config, options: RecognitionOptions) -> Session:
        return utterances.PieceSession(self._transcribe, self.settings, config, options)

    def _model_named(self, options: RecognitionOptions) -> str:
        """The client's choice of model, or else the operator's."""
        named = options.native.get("openai", {}).get("model")
        if named and not stand_ins.is_realtime_only(named[-1]):
            return str(named[-1])
        return default_model(self.settings, DEFAULT_MODEL).name

    def _fields(self, options: RecognitionOptions, model: str) -> tuple[Fields, list[Wish]]:
        """The request's form, and its wishes. Only JSON is asked for, since not every server makes subtitles."""
        given = options.native.get("openai", {})
        native = stand_ins.fields_for(model, given)
        fields = {"model": [model], "response_format": ["json"]}
        languages = [options.language] if options.language else given.get("languages[]")
        if not native.keys() & refusals.LANGUAGE_FIELDS:
            codes = [whisper_code(each) for each in languages or [self.settings.upstream_language] if each]
            fields |= stand_ins.language_field(model, codes)
        if options.words or options.segments:
            fields["response_format"] = ["verbose_json"]
        if options.words:
            fields["timestamp_granularities[]"] = ["word", "segment"] if options.speakers else ["word"]
        if options.phrase_list:
            fields["prompt"] = [", ".join(options.known_phrases)]
        if self._is_whisper_cpp and fields["response_format"] != ["json"]:
            fields["no_language_probabilities"] = ["true"]  # Or it would run the model a second time.
            fields["split_on_word"] = ["true"]  # Or a segment could end within a word.
        fields |= native
        return fields, list(refusals.wishes_in(fields, native))

    async def _transcribe(self, samples: Samples, rate: int, options: RecognitionOptions) -> Result:
        """If the server lacks one of OpenAI's models, ask for those that can stand in."""
        ask = partial(self._ask, samples, rate, options)
        named = self._model_named(options)
        experience = self._experience_of(named)
        answer = await ask(experience.stand_in or named)
        if isinstance(answer, Result):
            return answer
        if not (answer.lacks_model or "model" in answer.reason):
            raise self._error_for(answer, options, offered=[])
        listed = await self._listed_models()
        if openai_answers.is_retired(answer.content):  # The server's list may go on showing such a model.
            listed = listed.without(answer.model)
        is_missing = answer.model not in listed.names if listed.names else answer.lacks_model
        if is_missing:
            others = stand_ins.candidates(named, answer.model, listed, self.settings.upstream_model)
            answer = await _ask_stand_ins(ask, others, experience) or answer
        if isinstance(answer, Result):
            return answer
        offered = [] if answer.model in listed.names else listed.transcribing or listed.names
        raise self._error_for(answer, options, offered)

    async def _ask(self, samples: Samples, rate: int, options: RecognitionOptions, model: str) -> Result | _Refusal:
        """Give up a wish after each refusal, until the server answers or none is left to blame."""
        wanted, wishes = self._fields(options, model)
        seconds = len(samples) / rate
        experience = self._experience_of(model)
        if experience.is_too_long(seconds):
            raise _too_large(samples.nbytes, "it has refused less")
        if samples.nbytes > min(_MAX_WAV_BYTES, self._max_bytes):
            wishes.append(FLAC)
        negotiation = Negotiation(wishes, experience)
        while True:
            if options.whole and options.segments and not experience.gives_times(wishes):
                raise utterances.NoTimesError
            fields, warnings = refusals.without(negotiation.given_up, wanted)
            file = await asyncio.to_thread(_encoded, samples, rate, "flac" if FLAC in negotiation.kept else "wav")
            if len(file.content) > self._max_bytes:
                raise _too_large(len(file.content), f"upstream_max_mb is {self.settings.upstream_max_mb:g}")
            reply = await self._request("POST", self._route, seconds, files={"file": file}, data=fields)
            if reply.status == 200:
                break
            refusal = _Refusal(*reply, model=model)
            if limit := refusals.length_refused(refusal.status, refusal.reason, fields, seconds):
                experience.note_length(seconds, limit)
                raise _too_large(len(file.content), f"HTTP {refusal.status}")
            blame = experience.blame(negotiation.kept, refusal.status, refusal.reason)
            if blame is None or (not blame.is_named and refusal.lacks_model):
                return refusal
            negotiation.give_up(blame)
        async with self.guarded():  # For a malformed answer.
            result = openai_answers.transcript(reply.content, seconds, self._is_whisper_cpp)
        negotiation.note_success(lacks_times=bool(result.text and not result.segments))
        return replace(result, warnings=warnings)

    def _error_for(self, refusal: _Refusal, options: RecognitionOptions, offered: list[str]) -> EvenvoiceError:
        """`offered` are the server's models, if it lacks the one that was asked for."""
        if refusal.status in (401, 403):  # Its message is left out, since it may quote a part of the key.
            return self.failure("refused the service's key", f"HTTP {refusal.status}. Check upstream_api_key.")
        if refusal.status == 429:
            return self._rate_limit_error(refusal)
        message = api_error(refusal.content).message
        names = ", ".join(map(self.quoted, offered[:_MAX_MODELS_NAMED]))
        client_chose_fields = "openai" in options.native
        if refusal.status in _BAD_FIELD_STATUSES and message and client_chose_fields:
            remedy = f" It offers {names}. Name one of those as the model." if offered else ""
            return ConfigError(f"The upstream recognizer refused the request: {self.quoted(message)}{remedy}")
        if offered:
            remedy = "Have its operator name one of those with --upstream-model."
            return self.failure(f"lacks the model that it was asked for. It offers {names}", message, remedy)
        cause = message or refusal.content[:_MAX_BODY_READ].decode(errors="replace")
        return self.failure(f"answered with HTTP {refusal.status}", cause)

    def _rate_limit_error(self, refusal: _Refusal) -> RateLimitError:
        message, code = api_error(refusal.content)
        cause = self.quoted(message or "HTTP 429")
        error = RateLimitError(f"The upstream recognizer is at its limit: {cause}")
        error.add_note(cause)
        error.code = code and self.quoted(code)
        retry_after = refusal.headers.get("retry-after", "")
        error.retry_after = retry_after if _RETRY_AFTER.fullmatch(retry_after) else None
        return error


async def _ask_stand_ins(
    ask: Callable[[str], Awaitable[Result | _Refusal]], models: list[str], experience: Experience
) -> Result | _Refusal | None:
    """The answer for the first of `models` that the server has, which `experience` then keeps as the stand-in."""
    for model in models:
        experience.stand_in = model  # Before asking, since that may raise for a reason other than the model.
        answer = await ask(model)
        if isinstance(answer, Result) or not answer.lacks_model:
            return answer
        experience.stand_in = None
    return None


def _encoded(samples: Samples, rate: int, format: str) -> _File:
    shortfall = max(round(_MIN_DURATION * rate) - len(samples), 0)
    buffer = io.BytesIO()
    soundfile.write(buffer, np.pad(samples, (0, shortfall)), rate, format=format)
    return _File(f"audio.{format}", buffer.getvalue(), f"audio/{format}")


def _too_large(size: int, why: str) -> TooLargeError:
    error = TooLargeError(
        f"A request of {size / MEGABYTE:.2f} MB is too large for the upstream recognizer ({why}). "
        "Have its operator raise the size limit."
    )
    error.add_note(str(error))
    return error

"""An upstream that serves OpenAI's transcription API, or whisper.cpp's variant of it."""

import asyncio
import io
import re
import ssl
from dataclasses import replace
from functools import lru_cache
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
from evenvoice.recognizers.upstream.refusals import FLAC, Fields, Wish
from evenvoice.recognizers.upstream.stand_ins import DEFAULT_MODEL

_ROUTE = "/audio/transcriptions"
_WHISPER_CPP_ROUTE = "/inference"
_BAD_FIELD_STATUSES = (400, 404, 410, 422)  # An unknown model gives 404.
_MAX_WAV_BYTES = 1_000_000  # Longer audio goes as FLAC. Every server reads WAV, but this is nginx's default limit.
_MIN_DURATION: Seconds = 0.1  # OpenAI refuses less.
_MAX_MODELS_REMEMBERED = 64  # Clients name them, so there must be a bound.
_MAX_MODELS_NAMED = 20  # In an error message.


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
        """In lower case, or empty unless the fault lies in the request."""
        return api_error(self.content).message.lower() if self.status in _BAD_FIELD_STATUSES else ""


class OpenAiUpstream(Upstream):
    ANSWER = "an answer of OpenAI's API"
    FAULTS: ClassVar = {httpx.ConnectError: UNREACHABLE, httpx.InvalidURL: UNREACHABLE, httpx.HTTPError: CLOSED}

    def __init__(self, settings: RecognizerSettings) -> None:
        super().__init__(settings)
        self._whisper_cpp = self.path.endswith(_WHISPER_CPP_ROUTE)
        self._route = _WHISPER_CPP_ROUTE if self._whisper_cpp else _ROUTE
        self._base = self.path.removesuffix(self._route) or ("" if self._whisper_cpp else "/v1")
        self._experience_of = lru_cache(_MAX_MODELS_REMEMBERED)(lambda model: refusals.Experience())
        self._client = httpx.AsyncClient(
            headers=self.headers,
            verify=ssl.create_default_context(),
            trust_env=False,
            timeout=None,
            limits=httpx.Limits(max_connections=None, keepalive_expiry=2),  # Servers often drop one after 5 s.
        )

    async def close(self) -> None:
        await self._client.aclose()

    async def _request(self, method: str, route: str, audio: Seconds = 0, **body: Any) -> _Reply:
        async with self.guarded(audio):
            url, content = httpx.URL(self.url).copy_with(path=self._base + route), bytearray()
            async with self._client.stream(method, url, **body) as response:
                async for data in response.aiter_bytes():
                    content += data
                    if len(content) > MAX_ANSWER_BYTES:
                        raise ValueError
        failed = self._whisper_cpp and response.status_code == 200 and content.startswith(b'{"error"')
        return _Reply(500 if failed else response.status_code, bytes(content), response.headers)

    async def _listed_models(self) -> Models:
        reply = await self._request("GET", "/models")
        return openai_answers.models(reply.content if reply.status == 200 else b"")

    async def models(self) -> list[ModelInfo]:
        default, models = default_model(self.settings, DEFAULT_MODEL), await self._listed_models()
        names = list(dict.fromkeys(models.transcribing + models.names)) or [default.name]
        return [ModelInfo(name, ["en"] if name.endswith(".en") else default.languages) for name in names]

    async def open(self, config: Config, options: RecognitionOptions) -> Session:
        return utterances.PieceSession(self._transcribe, self.settings, config, options)

    def _model_named(self, options: RecognitionOptions) -> str:
        named = options.native.get("openai", {}).get("model")
        if named and not stand_ins.is_realtime_only(named[-1]):
            return str(named[-1])
        return default_model(self.settings, DEFAULT_MODEL).name

    def _fields(self, options: RecognitionOptions, model: str) -> tuple[Fields, list[Wish]]:
        """Only JSON is asked for, since not every server makes subtitles."""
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
            fields["prompt"] = [", ".join(phrase for phrase in options.phrase_list if phrase != "[unk]")]
        if self._whisper_cpp and fields["response_format"] != ["json"]:
            fields["no_language_probabilities"] = ["true"]  # Or it would run the model a second time.
            fields["split_on_word"] = ["true"]  # Or a segment could end within a word.
        return fields | native, list(refusals.wishes_in(fields | native, native))

    async def _transcribe(self, samples: Samples, rate: int, options: RecognitionOptions) -> Result:
        """If the server lacks one of OpenAI's models, ask for those that can stand in, and remember which does."""
        named = self._model_named(options)
        experience = self._experience_of(named)
        answer, models = await self._ask(samples, rate, options, experience.stand_in or named), None
        if isinstance(answer, _Refusal) and (_lacks_model(answer) or "model" in answer.reason):
            models = await self._listed_models()
            if openai_answers.is_retired(answer.content):  # A list may go on showing it.
                models = models.without(answer.model)
            if answer.model not in models.names if models.names else _lacks_model(answer):
                for other in stand_ins.candidates(named, answer.model, models, self.settings.upstream_model):
                    experience.stand_in = other
                    attempt = await self._ask(samples, rate, options, other)
                    if isinstance(attempt, Result) or not _lacks_model(attempt):
                        answer = attempt
                        break
                    experience.stand_in = None
        if isinstance(answer, Result):
            return answer
        unknown = models and answer.model not in models.names and (models.transcribing or models.names)
        raise self._refusal(answer, "openai" in options.native, unknown or [])

    async def _ask(self, samples: Samples, rate: int, options: RecognitionOptions, model: str) -> Result | _Refusal:
        """Give up a wish after each refusal, until the server answers or none is left to blame."""
        (wanted, wishes), seconds = self._fields(options, model), len(samples) / rate
        experience, largest = self._experience_of(model), self.settings.upstream_max_mb * MEGABYTE
        if experience.is_too_long(seconds):
            raise _too_large(samples.nbytes, "it has refused less")
        wishes += [FLAC] * (samples.nbytes > min(_MAX_WAV_BYTES, largest))
        refused, suspected = set(experience.refused) & set(wishes), set[Wish]()
        while True:
            if options.whole and options.segments and not experience.gives_times(wishes):
                raise utterances.NoTimesError
            kept = [wish for wish in wishes if wish not in refused | suspected]
            fields, warnings = refusals.without(refused | suspected, wanted)
            file = await asyncio.to_thread(_encoded, samples, rate, "flac" if FLAC in kept else "wav")
            if len(file[1]) > largest:
                raise _too_large(len(file[1]), f"upstream_max_mb is {self.settings.upstream_max_mb:g}")
            reply = await self._request("POST", self._route, seconds, files={"file": file}, data=fields)
            if reply.status == 200:
                break
            refusal = _Refusal(*reply, model=model)
            if limit := refusals.length_refused(reply.status, refusal.reason, fields, seconds):
                experience.note_length(seconds, limit)
                raise _too_large(len(file[1]), f"HTTP {reply.status}")
            wish, named = experience.blame(kept, reply.status, refusal.reason) or (None, False)
            if wish is None or (not named and _lacks_model(refusal)):
                return refusal
            if wish == FLAC:  # Then it may have been the audio all along, and not the times.
                suspected.clear()
            (refused if named else suspected).add(wish)
            if named and wish.is_for_times:
                experience.refused.add(wish)
        async with self.guarded():
            result = openai_answers.transcript(reply.content, seconds, self._whisper_cpp)
        experience.taken.add(*kept)
        experience.refused.add(*(refused | suspected).difference(experience.refused))
        if result.text and not result.segments:
            experience.ignored.add(*(wish for wish in kept if wish.is_for_times))
        return replace(result, warnings=warnings)

    def _refusal(self, reply: _Refusal, same_protocol: bool, offered: list[str]) -> EvenvoiceError:
        """`offered` are the server's models, if it lacks the one that was asked for."""
        message, code = api_error(reply.content)
        if reply.status in (401, 403):  # Its message may quote a part of the key.
            return self.failure("refused the service's key", f"HTTP {reply.status}. Check upstream_api_key.")
        if reply.status == 429:
            error = RateLimitError(f"The upstream recognizer is at its limit: {self.quoted(message or 'HTTP 429')}")
            error.add_note(self.quoted(message or "HTTP 429"))
            retry_after = re.fullmatch(r"[\w ,:.]{1,40}", reply.headers.get("retry-after", ""), re.ASCII)
            error.retry_after, error.code = retry_after and retry_after[0], code and self.quoted(code)
            return error
        names = ", ".join(map(self.quoted, offered[:_MAX_MODELS_NAMED]))
        if reply.status in _BAD_FIELD_STATUSES and message and same_protocol:
            remedy = f" It offers {names}. Name one of those as the model." if offered else ""
            return ConfigError(f"The upstream recognizer refused the request: {self.quoted(message)}{remedy}")
        if offered:
            remedy = "Have its operator name one of those with --upstream-model."
            return self.failure(f"lacks the model that it was asked for. It offers {names}", message, remedy)
        cause = message or reply.content[:4000].decode(errors="replace")
        return self.failure(f"answered with HTTP {reply.status}", cause)


def _lacks_model(refusal: _Refusal) -> bool:
    """A refusal of a format may name the model too."""
    named = refusal.model.lower() in refusal.reason and "format" not in refusal.reason
    return bool(refusal.reason) and (refusal.status in (404, 410) or named)


def _encoded(samples: Samples, rate: int, format: str) -> tuple[str, bytes, str]:
    padded = np.pad(samples, (0, max(round(_MIN_DURATION * rate) - len(samples), 0)))
    soundfile.write(file := io.BytesIO(), padded, rate, format=format)
    return f"audio.{format}", file.getvalue(), f"audio/{format}"


def _too_large(size: int, why: str) -> TooLargeError:
    error = TooLargeError(
        f"A request of {size / MEGABYTE:.2f} MB is too large for the upstream recognizer ({why}). "
        "Have its operator raise the size limit."
    )
    error.add_note(str(error))
    return error

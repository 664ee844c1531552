"""An upstream that serves OpenAI's transcription API, or whisper.cpp's variant of it."""

import asyncio
import io
import re
import ssl
from dataclasses import replace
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
from evenvoice.recognizers.upstream import openai_answers
from evenvoice.recognizers.upstream.base import CLOSED, MAX_ANSWER_BYTES, UNREACHABLE, Upstream
from evenvoice.recognizers.upstream.openai_answers import Models, api_error

_ROUTE = "/audio/transcriptions"
_WHISPER_CPP_ROUTE = "/inference"
_DEFAULT_MODEL = "whisper-1"
_BAD_FIELD_STATUSES = (400, 404, 422)  # An unknown model gives 404.
_BAD_FORMAT_STATUSES = (400, 415, 422, 500)  # Servers differ in how they refuse an audio format.
_MAX_WAV_BYTES = 1_000_000  # Longer audio goes as FLAC. Every server reads WAV, but this is nginx's default limit.
_MIN_DURATION: Seconds = 0.1  # OpenAI refuses less.
_MAX_MODELS_NAMED = 20  # In an error message.

Fields = dict[str, list[str]]


class _Reply(NamedTuple):
    status: int
    content: bytes
    headers: httpx.Headers


class OpenAiUpstream(Upstream):
    ANSWER = "an answer of OpenAI's API"
    FAULTS: ClassVar = {httpx.ConnectError: UNREACHABLE, httpx.InvalidURL: UNREACHABLE, httpx.HTTPError: CLOSED}

    def __init__(self, settings: RecognizerSettings) -> None:
        super().__init__(settings)
        self._whisper_cpp = self.path.endswith(_WHISPER_CPP_ROUTE)
        self._route = _WHISPER_CPP_ROUTE if self._whisper_cpp else _ROUTE
        self._base = self.path.removesuffix(self._route) or ("" if self._whisper_cpp else "/v1")
        self._default_name = _DEFAULT_MODEL  # Replaced once the server has said that it lacks this model.
        self._reads_flac: bool | None = None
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
        default, models = default_model(self.settings, _DEFAULT_MODEL), await self._listed_models()
        names = list(dict.fromkeys(models.transcribing + models.names)) or [default.name]
        return [ModelInfo(name, ["en"] if name.endswith(".en") else default.languages) for name in names]

    async def open(self, config: Config, options: RecognitionOptions) -> Session:
        return utterances.session(self._transcribe, self.settings, config.output_rate, options)

    def _fields(self, options: RecognitionOptions) -> Fields:
        """Only JSON is asked for, since not every server makes subtitles."""
        native = options.native.get("openai", {})
        fields = {"model": [default_model(self.settings, _DEFAULT_MODEL).name], "response_format": ["json"]}
        if language := options.language or ("languages[]" not in native and self.settings.upstream_language):
            fields["language"] = [whisper_code(language)]
        if options.words or options.segments:
            fields["response_format"] = ["verbose_json"]
        if options.words:
            fields["timestamp_granularities[]"] = ["word"]
        if options.phrase_list:
            fields["prompt"] = [", ".join(phrase for phrase in options.phrase_list if phrase != "[unk]")]
        if self._whisper_cpp and fields["response_format"] != ["json"]:
            fields["no_language_probabilities"] = ["true"]  # Or it would run the model a second time.
            fields["split_on_word"] = ["true"]  # Or a segment could end within a word.
        return fields | native

    async def _transcribe(self, samples: Samples, rate: int, options: RecognitionOptions) -> Result:
        """Retry if the server refuses a model, a language or a format that evenvoice chose and the client did not."""
        fields, native, warnings = self._fields(options), options.native.get("openai", {}), []
        wants_default, models = fields["model"] == [_DEFAULT_MODEL], None
        fields["model"] = [self._default_name] if wants_default else fields["model"]
        largest = self.settings.upstream_max_mb * MEGABYTE
        flac = samples.nbytes > min(_MAX_WAV_BYTES, largest) and self._reads_flac is not False
        tried_flac, seconds = flac, len(samples) / rate
        timing = {name: fields[name] for name in ("response_format", "timestamp_granularities[]") if name in fields}
        while True:
            file = await asyncio.to_thread(_encoded, samples, rate, "flac" if flac else "wav")
            if len(file[1]) > largest:
                raise _too_large(file[1], f"upstream_max_mb is {self.settings.upstream_max_mb:g}")
            reply = await self._request("POST", self._route, seconds, files={"file": file}, data=fields)
            if reply.status == 200:
                break
            message = api_error(reply.content).message.lower() if reply.status in _BAD_FIELD_STATUSES else ""
            if message and (reply.status == 404 or "model" in message) and models is None:
                other = self._substitute_model(models := await self._listed_models())
                if wants_default and other and fields["model"][-1] not in (other, *models.names):
                    self._default_name, fields["model"] = other, [other]
                    continue
            if "language" in message and "language" in fields.keys() - native.keys():
                warnings.append(f"The upstream refused the language {fields.pop('language')[0]}, and chose one itself.")
            elif reply.status == 400 and fields["response_format"] != ["json"] and "response_format" not in native:
                fields["response_format"] = ["json"]  # Not every model gives times.
                fields.pop("timestamp_granularities[]", None)
            elif reply.status in _BAD_FORMAT_STATUSES and flac and not self._reads_flac:
                flac, fields = False, fields | timing  # It was the audio that was refused, and perhaps not the times.
            else:
                unknown = models and fields["model"][-1] not in models.names and (models.transcribing or models.names)
                raise self._refusal(reply, file[1], "openai" in options.native, unknown or [])
        self._reads_flac = flac if tried_flac else self._reads_flac
        async with self.guarded():
            return replace(openai_answers.transcript(reply.content, seconds, self._whisper_cpp), warnings=warnings)

    def _substitute_model(self, models: Models) -> str | None:
        """The model to use when clients name whisper-1 out of habit: the operator's, or the server's only one."""
        if _DEFAULT_MODEL in models.names or not (models.names or self.settings.upstream_model):
            return _DEFAULT_MODEL
        return self.settings.upstream_model or (models.transcribing[0] if len(models.transcribing) == 1 else None)

    def _refusal(self, reply: _Reply, file: bytes, same_protocol: bool, offered: list[str]) -> EvenvoiceError:
        """`offered` are the server's models, if it lacks the one that was asked for."""
        message, code = api_error(reply.content)
        if reply.status in (401, 403):  # Its message may quote a part of the key.
            return self.failure("refused the service's key", f"HTTP {reply.status}. Check upstream_api_key.")
        if reply.status == 413:
            return _too_large(file, "HTTP 413")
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


def _encoded(samples: Samples, rate: int, format: str) -> tuple[str, bytes, str]:
    padded = np.pad(samples, (0, max(round(_MIN_DURATION * rate) - len(samples), 0)))
    soundfile.write(file := io.BytesIO(), padded, rate, format=format)
    return f"audio.{format}", file.getvalue(), f"audio/{format}"


def _too_large(file: bytes, why: str) -> TooLargeError:
    error = TooLargeError(
        f"A request of {len(file) / MEGABYTE:.2f} MB is too large for the upstream recognizer ({why}). "
        "Have its operator raise the size limit."
    )
    error.add_note(str(error))
    return error

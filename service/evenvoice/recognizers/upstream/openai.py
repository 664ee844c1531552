"""A recognizer elsewhere that serves OpenAI's transcription API, or whisper.cpp's variant of it."""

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
from evenvoice.recognizers.base import ModelInfo, RateLimitError, RecognitionOptions, Result, Session, TooLargeError
from evenvoice.recognizers.languages import whisper_code
from evenvoice.recognizers.segmentation import utterances
from evenvoice.recognizers.segmentation.activity import Samples
from evenvoice.recognizers.settings import MEGABYTE, RecognizerSettings
from evenvoice.recognizers.upstream import openai_answers
from evenvoice.recognizers.upstream.base import CLOSED, LARGEST_ANSWER, UNREACHABLE, Upstream
from evenvoice.recognizers.upstream.openai_answers import Models, complaint

_ROUTE, _WHISPER_CPP_ROUTE, _USUAL_MODEL = "/audio/transcriptions", "/inference", "whisper-1"
_MISTAKES = (400, 404, 422)  # Statuses that a request's fields can cause. An unknown model gives 404.
_UNREADABLE = (400, 415, 422, 500)  # Those that servers give for a format that they cannot read.
_LARGEST_WAV = 1_000_000  # Bytes. Every server reads WAV, but nginx takes no more than this by default.
_SHORTEST: Seconds = 0.1  # OpenAI refuses less.
_MOST_NAMED = 20  # Models in a message.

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
        self._in_place_of_usual = _USUAL_MODEL  # Another, once the server has said that it lacks that one.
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
                    if len(content) > LARGEST_ANSWER:
                        raise ValueError
        failed = self._whisper_cpp and response.status_code == 200 and content.startswith(b'{"error"')
        return _Reply(500 if failed else response.status_code, bytes(content), response.headers)

    async def _listed_models(self) -> Models:
        reply = await self._request("GET", "/models")
        return openai_answers.models(reply.content if reply.status == 200 else b"")

    async def models(self) -> list[ModelInfo]:
        usual, models = self.default_model(_USUAL_MODEL), await self._listed_models()
        names = list(dict.fromkeys(models.transcribing + models.names)) or [usual.name]
        return [ModelInfo(name, ["en"] if name.endswith(".en") else usual.languages) for name in names]

    async def open(self, config: Config, options: RecognitionOptions) -> Session:
        return utterances.session(self._transcribe, self.settings, config.output_rate, options)

    def _fields(self, options: RecognitionOptions) -> Fields:
        """Only JSON is asked for, since not every server makes subtitles."""
        native = options.native.get("openai", {})
        fields = {"model": [self.default_model(_USUAL_MODEL).name], "response_format": ["json"]}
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
        """If the server refuses what evenvoice chose, and not the client, it is asked again without that."""
        fields, native, warnings = self._fields(options), options.native.get("openai", {}), []
        wants_usual, models = fields["model"] == [_USUAL_MODEL], None
        fields["model"] = [self._in_place_of_usual] if wants_usual else fields["model"]
        largest = self.settings.upstream_max_mb * MEGABYTE
        flac = samples.nbytes > min(_LARGEST_WAV, largest) and self._reads_flac is not False
        tried_flac, seconds = flac, len(samples) / rate
        while True:
            file = await asyncio.to_thread(_encoded, samples, rate, "flac" if flac else "wav")
            if len(file[1]) > largest:
                raise _too_large(file[1], f"upstream_max_mb is {self.settings.upstream_max_mb:g}")
            reply = await self._request("POST", self._route, seconds, files={"file": file}, data=fields)
            if reply.status == 200:
                break
            said = complaint(reply.content).message.lower() if reply.status in _MISTAKES else ""
            if said and (reply.status == 404 or "model" in said) and models is None:
                other = self._stand_in(models := await self._listed_models())
                if wants_usual and other and fields["model"][-1] not in (other, *models.names):
                    self._in_place_of_usual, fields["model"] = other, [other]
                    continue
            if "language" in said and "language" in fields.keys() - native.keys():
                warnings.append(f"The upstream refused the language {fields.pop('language')[0]}, and chose one itself.")
            elif reply.status == 400 and fields["response_format"] != ["json"] and "response_format" not in native:
                fields["response_format"] = ["json"]  # Not every model gives times.
                fields.pop("timestamp_granularities[]", None)
            elif reply.status in _UNREADABLE and flac and not self._reads_flac:
                flac = False
            else:
                unknown = models and fields["model"][-1] not in models.names and (models.transcribing or models.names)
                raise self._refusal(reply, file[1], "openai" in options.native, unknown or [])
        self._reads_flac = flac if tried_flac else self._reads_flac
        async with self.guarded():
            return replace(openai_answers.transcript(reply.content, seconds, self._whisper_cpp), warnings=warnings)

    def _stand_in(self, models: Models) -> str | None:
        """For whisper-1, which clients name out of habit: the operator's choice, or else the server's only one."""
        if _USUAL_MODEL in models.names or not (models.names or self.settings.upstream_model):
            return _USUAL_MODEL
        return self.settings.upstream_model or (models.transcribing[0] if len(models.transcribing) == 1 else None)

    def _refusal(self, reply: _Reply, file: bytes, same_protocol: bool, offered: list[str]) -> EvenvoiceError:
        """`offered` are the server's models, if it lacks the one that was asked for."""
        said, code = complaint(reply.content)
        if reply.status in (401, 403):  # Its message may quote a part of the key.
            return self.failure("refused the service's key", f"HTTP {reply.status}. Check upstream_api_key.")
        if reply.status == 413:
            return _too_large(file, "HTTP 413")
        if reply.status == 429:
            error = RateLimitError(f"The upstream recognizer is at its limit: {self.quoted(said or 'HTTP 429')}")
            error.add_note(self.quoted(said or "HTTP 429"))
            retry_after = re.fullmatch(r"[\w ,:.]{1,40}", reply.headers.get("retry-after", ""), re.ASCII)
            error.retry_after, error.code = retry_after and retry_after[0], code and self.quoted(code)
            return error
        names = ", ".join(map(self.quoted, offered[:_MOST_NAMED]))
        if reply.status in _MISTAKES and said and same_protocol:
            remedy = f" It offers {names}. Name one of those as the model." if offered else ""
            return ConfigError(f"The upstream recognizer refused the request: {self.quoted(said)}{remedy}")
        if offered:
            remedy = "Have its operator name one of those with --upstream-model."
            return self.failure(f"lacks the model that it was asked for. It offers {names}", said, remedy)
        return self.failure(f"answered with HTTP {reply.status}", said or reply.content[:4000].decode(errors="replace"))


def _encoded(samples: Samples, rate: int, format: str) -> tuple[str, bytes, str]:
    padded = np.pad(samples, (0, max(round(_SHORTEST * rate) - len(samples), 0)))
    soundfile.write(file := io.BytesIO(), padded, rate, format=format)
    return f"audio.{format}", file.getvalue(), f"audio/{format}"


def _too_large(file: bytes, why: str) -> TooLargeError:
    error = TooLargeError(
        f"A request of {len(file) / MEGABYTE:.2f} MB is too large for the upstream recognizer ({why}). "
        "Have its operator raise the size limit."
    )
    error.add_note(str(error))
    return error

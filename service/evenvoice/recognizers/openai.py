"""A recognizer elsewhere that serves OpenAI's transcription API."""

import json
import ssl
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import httpx
from pydantic import BaseModel, ConfigDict, FiniteFloat

from evenvoice.config import Config
from evenvoice.errors import ConfigError
from evenvoice.io.audio.wav_writer import wav_header
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Offer, Result, Wishes
from evenvoice.recognizers.endpoints import LIVE, RECORDED
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.upstream import CLOSED, LARGEST_ANSWER, NONSENSE, UNREACHABLE, Upstream
from evenvoice.recognizers.utterances import WIDTH, UtteranceSession

_ROUTE, _USUAL_MODEL = "/audio/transcriptions", "whisper-1"
_MISTAKES = (400, 404, 422)
"""Statuses that a client's own fields can cause. An unknown model gives 404."""


class _Timed(BaseModel):
    model_config = ConfigDict(extra="allow")

    start: FiniteFloat
    end: FiniteFloat


class _Word(_Timed):
    word: str


class _Segment(_Timed):
    text: str


class _Answer(BaseModel):
    model_config = ConfigDict(extra="allow")

    text: str
    language: str | None = None
    words: list[_Word] | None = None
    segments: list[_Segment] | None = None


class OpenAiUpstream(Upstream):
    ANSWER = "an answer of OpenAI's API"
    FAULTS: ClassVar = {httpx.ConnectError: UNREACHABLE, httpx.InvalidURL: UNREACHABLE, httpx.HTTPError: CLOSED}

    def __init__(self, settings: RecognizerSettings) -> None:
        super().__init__(settings)
        self._client = httpx.AsyncClient(
            headers=self.headers,
            verify=ssl.create_default_context(),
            trust_env=False,
            timeout=None,
            limits=httpx.Limits(max_connections=None, keepalive_expiry=2),  # Servers often drop one after 5 s.
        )

    async def close(self) -> None:
        await self._client.aclose()

    async def _request(self, method: str, route: str, audio: Seconds = 0, **body: Any) -> tuple[int, bytes]:
        async with self.guarded(audio):
            url, content = httpx.URL(self.url), bytearray()
            url = url.copy_with(path=(url.path.rstrip("/").removesuffix(_ROUTE) or "/v1") + route)
            async with self._client.stream(method, url, **body) as response:
                async for data in response.aiter_bytes():
                    content += data
                    if len(content) > LARGEST_ANSWER:
                        raise ValueError
        return response.status_code, bytes(content)

    async def offers(self) -> list[Offer]:
        """Not every server lists its models."""
        usual, (status, content) = self.usual_offer(_USUAL_MODEL), await self._request("GET", "/models")
        names = []
        with suppress(*NONSENSE):
            names = [str(model["id"]) for model in json.loads(content)["data"]] if status == 200 else []
        return [usual._replace(name=name) for name in names or [usual.name]]

    async def open(self, config: Config, wishes: Wishes) -> UtteranceSession:
        rate = config.output_rate
        return UtteranceSession(partial(self._transcribe, wishes, rate), rate, RECORDED if wishes.whole else LIVE)

    def _fields(self, wishes: Wishes) -> dict[str, Any]:
        """Only JSON is asked for, since not every server makes subtitles."""
        native, usual = wishes.native.get("openai", {}), self.usual_offer(_USUAL_MODEL)
        fields: dict[str, Any] = {"model": usual.name, "response_format": "json"}
        if language := wishes.language or ("languages[]" not in native and self.settings.upstream_language):
            fields["language"] = language.replace("_", "-").partition("-")[0]
        if wishes.words or wishes.segments:
            fields["response_format"] = "verbose_json"
        if wishes.words:
            fields["timestamp_granularities[]"] = ["word"]
        if wishes.phrase_list:
            fields["prompt"] = ", ".join(phrase for phrase in wishes.phrase_list if phrase != "[unk]")
        return fields | native

    async def _transcribe(self, wishes: Wishes, rate: int, samples: bytes) -> Result:
        fields, file = self._fields(wishes), ("audio.wav", wav_header(rate, len(samples)) + samples, "audio/wav")
        post = partial(self._request, "POST", _ROUTE, len(samples) / WIDTH / rate, files={"file": file})
        status, content = await post(data=fields)
        if status == 400 and wishes.words and "openai" not in wishes.native:  # Not every model gives times.
            status, content = await post(data=self._fields(replace(wishes, words=False, segments=False)))
        if status in (401, 403):  # Its message may quote a part of the key.
            raise self.failure("refused the service's key", f"HTTP {status}. Check upstream_api_key.")
        if status != 200:
            said = _message(content)
            if status in _MISTAKES and said and "openai" in wishes.native:
                raise ConfigError(f"The upstream recognizer refused the request: {self.quoted(said)}")
            raise self.failure(f"answered with HTTP {status}", said or content[:4000].decode(errors="replace"))
        async with self.guarded():
            answer = json.loads(_Answer.model_validate_json(content).model_dump_json())
        text, language, words, segments = map(answer.pop, _Answer.model_fields)
        return Result(text.strip(), True, words or (), segments or (), language, {"openai": answer})


def _message(content: bytes) -> str | None:
    """Of an error in OpenAI's shape, which servers on FastAPI wrap in `detail`."""
    try:
        said = json.loads(content)
        for name in ("detail", "error", "message"):
            said = said.get(name, said) if isinstance(said, dict) else said
    except (ValueError, RecursionError):
        return None
    return None if said == "Not Found" else str(said)  # That is a wrong URL, and no fault of the client's.

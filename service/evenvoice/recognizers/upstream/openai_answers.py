"""Parse the answers of OpenAI's transcription API: transcripts, model lists and errors."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, FiniteFloat

from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Result, Timed
from evenvoice.recognizers.languages import UNSPACED, join_texts
from evenvoice.recognizers.upstream.base import PARSE_ERRORS

_ASR_MODEL = re.compile(r"whisper|transcri|recognition|speech.to.text|\b(asr|stt)\b|parakeet|canary|voxtral|moonshine")
_OTHER_MODEL = re.compile(r"tts|text.to.speech|kokoro|piper|embed|rerank|\bvad\b|voice.activity")
_SEGMENT_PAUSE: Seconds = 0.5  # Between two words, to start a new segment.
_MAX_SEGMENT: Seconds = 8  # About what two lines of subtitles hold.


class _Timed(BaseModel):
    model_config = ConfigDict(extra="allow")

    start: FiniteFloat | None = None
    end: FiniteFloat | None = None


class _Word(_Timed):
    word: str


class _Segment(_Timed):
    text: str
    words: list[_Word] | None = None


class _Answer(BaseModel):
    model_config = ConfigDict(extra="allow")

    text: str
    language: str | None = None
    words: list[_Word] | None = None
    segments: list[_Segment] | None = None


def transcript(content: bytes, seconds: Seconds, whisper_cpp: bool) -> Result:
    """Words may be nested in segments, and any word or segment may lack its times."""
    answer = json.loads(_Answer.model_validate_json(content).model_dump_json(exclude_unset=True))
    text, language, words, segments = (answer.pop(name, None) for name in _Answer.model_fields)
    words, segments = (_fill_times(items, 0, seconds) if _has_times(items) else [] for items in (words, segments))
    for segment in (segment for segment in segments if segment.get("words")):
        segment["words"] = _fill_times(segment["words"], segment["start"], segment["end"])
    if not words:
        words = [word for segment in segments for word in segment.get("words") or ()]
        words = _from_tokens(words) if whisper_cpp else words
    for found in (each for each in answer.get("languages") or () if isinstance(each, dict)):  # From gpt-transcribe.
        language = language or found.get("code")
    text = join_texts(map(str.strip, text.splitlines())) if whisper_cpp else text  # It has a line for each segment.
    return Result(text.strip(), True, words, segments or _segments_of(words), language, {"openai": answer})


def _has_times(items: Sequence[Timed] | None) -> bool:
    return any(item.get("start") is not None for item in items or ())


def _fill_times(items: Sequence[Timed], start: Seconds, end: Seconds) -> list[Timed]:
    """An item that lacks a time, as a number does after forced alignment, takes the gap between its neighbours."""
    timed: list[Timed] = []
    for n, item in enumerate(items):
        if item.get("start") is None:
            item["start"] = timed[-1]["end"] if timed else start
        if item.get("end") is None:
            later = (items[after].get("start") for after in range(n + 1, len(items)))
            item["end"] = max(next((time for time in later if time is not None), end), item["start"])
        timed.append(item)
    return timed


def _from_tokens(tokens: Sequence[Timed]) -> list[Timed]:
    """whisper.cpp's words are tokens, of which only a word's first starts with a space."""
    words: list[Timed] = []
    for token in tokens:
        if words and not (token["word"].startswith(" ") or UNSPACED.match(token["word"])):
            words[-1] = words[-1] | {"word": words[-1]["word"] + token["word"], "end": token["end"]}
        else:
            words.append(token)
    return words


def _segments_of(words: Sequence[Timed]) -> list[Timed]:
    runs: list[list[Timed]] = []
    for word in words:
        pauses = runs and word["start"] > runs[-1][-1]["end"] + _SEGMENT_PAUSE
        if not runs or pauses or word["end"] > runs[-1][0]["start"] + _MAX_SEGMENT:
            runs.append([])
        runs[-1].append(word)
    return [
        {"start": run[0]["start"], "end": run[-1]["end"], "text": join_texts(word["word"].strip() for word in run)}
        for run in runs
    ]


class Models(NamedTuple):
    names: list[str]
    transcribing: list[str]  # Servers list their models for chat and for speech synthesis too.

    def without(self, name: str) -> "Models":
        return Models(*([each for each in names if each != name] for names in self))


def models(content: bytes) -> Models:
    """Not every server lists its models, and few say what each is for."""
    about: dict[str, str] = {}
    with suppress(*PARSE_ERRORS):
        about = {str(m["id"]): str(m.get("task") or m["id"]).lower() for m in json.loads(content)["data"]}
    possible = [name for name, said in about.items() if not _OTHER_MODEL.search(said)]
    return Models(list(about), [name for name in possible if _ASR_MODEL.search(about[name])] or possible)


class ApiError(NamedTuple):
    message: str  # Empty if the answer is not an error of this API.
    code: str | None = None


def api_error(content: bytes) -> ApiError:
    """Parse an error in OpenAI's format, which servers on FastAPI wrap in `detail`."""
    try:
        said: Any = json.loads(content)
    except (ValueError, RecursionError):
        return ApiError("")
    for name in ("detail", "error"):
        said = said.get(name, said) if isinstance(said, dict) else said
    message, code = (said.get("message", said), said.get("code")) if isinstance(said, dict) else (said, None)
    wrong_url = message == "Not Found"  # That is no fault of the client's.
    return ApiError("" if wrong_url else str(message), code if isinstance(code, str) else None)


def is_retired(content: bytes) -> bool:
    """Whether an error says that the model no longer exists."""
    message, code = api_error(content)
    return code == "model_not_found" or bool(re.search("deprecated|retired|shut down", message.lower()))

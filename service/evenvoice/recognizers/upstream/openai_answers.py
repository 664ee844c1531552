"""Parse the answers of OpenAI's transcription API: transcripts, model lists and errors."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, FiniteFloat

from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Result, Timed, segment_of_words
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


def transcript(content: bytes, seconds: Seconds, is_whisper_cpp: bool) -> Result:
    """Words may be nested in segments, and any word or segment may lack its times."""
    checked = _Answer.model_validate_json(content)
    answer = json.loads(checked.model_dump_json(exclude_unset=True))  # By way of JSON, a stray NaN becomes null.
    text = answer.pop("text")
    language = answer.pop("language", None)
    words = _with_times(answer.pop("words", None), seconds)
    segments = _with_times(answer.pop("segments", None), seconds)
    for segment in segments:
        if segment.get("words"):
            segment["words"] = _fill_times(segment["words"], segment["start"], segment["end"])
    if not words:
        nested = [word for segment in segments for word in segment.get("words") or ()]
        words = _from_tokens(nested) if is_whisper_cpp else nested
    for detected in answer.get("languages") or ():  # gpt-transcribe gives these in place of `language`.
        if not language and isinstance(detected, dict):
            language = detected.get("code")
    if is_whisper_cpp:  # Its text has a line for each segment.
        text = join_texts(map(str.strip, text.splitlines()))
    return Result(text.strip(), True, words, segments or _segments_of(words), language, native={"openai": answer})


def _with_times(items: Sequence[Timed] | None, seconds: Seconds) -> list[Timed]:
    """Words or segments, each with its times. There are none if the server timed none."""
    if not items or all(item.get("start") is None for item in items):
        return []
    return _fill_times(items, 0, seconds)


def _fill_times(items: Sequence[Timed], start: Seconds, end: Seconds) -> list[Timed]:
    """An item that lacks a time, as a numeral does after forced alignment, takes the gap between its neighbours."""
    timed: list[Timed] = []
    for n, item in enumerate(items):
        if item.get("start") is None:
            item["start"] = timed[-1]["end"] if timed else start
        if item.get("end") is None:
            later_starts = (items[after].get("start") for after in range(n + 1, len(items)))
            next_start = next((time for time in later_starts if time is not None), end)
            item["end"] = max(next_start, item["start"])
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
    """For a server that gives only words."""
    groups: list[list[Timed]] = []
    for word in words:
        if not groups or _starts_segment(word, groups[-1]):
            groups.append([])
        groups[-1].append(word)
    return [segment_of_words(group, join_texts(word["word"].strip() for word in group)) for group in groups]


def _starts_segment(word: Timed, before: Sequence[Timed]) -> bool:
    follows_pause = word["start"] > before[-1]["end"] + _SEGMENT_PAUSE
    return follows_pause or word["end"] > before[0]["start"] + _MAX_SEGMENT


class Models(NamedTuple):
    names: list[str]
    transcribing: list[str]  # Those that seem to be for ASR. Servers list their models for chat and TTS too.

    def without(self, name: str) -> "Models":
        names = [each for each in self.names if each != name]
        return Models(names, [each for each in self.transcribing if each != name])


def models(content: bytes) -> Models:
    """Not every server lists its models, and few say what each is for."""
    tasks: dict[str, str] = {}  # Where a model's task is not given, its name is the only clue.
    with suppress(*PARSE_ERRORS):
        entries = json.loads(content)["data"]
        tasks = {str(entry["id"]): str(entry.get("task") or entry["id"]).lower() for entry in entries}
    possible = [name for name, task in tasks.items() if not _OTHER_MODEL.search(task)]
    likely = [name for name in possible if _ASR_MODEL.search(tasks[name])]
    return Models(list(tasks), likely or possible)


class ApiError(NamedTuple):
    message: str  # Empty if the answer is not an error of this API.
    code: str | None = None


def api_error(content: bytes) -> ApiError:
    """Parse an error in OpenAI's format, which servers on FastAPI wrap in `detail`."""
    try:
        error: Any = json.loads(content)
    except (ValueError, RecursionError):
        return ApiError("")
    for wrapper in ("detail", "error"):
        if isinstance(error, dict):
            error = error.get(wrapper, error)
    fields = error if isinstance(error, dict) else {}
    message = fields.get("message", error)
    code = fields.get("code")
    is_wrong_url = message == "Not Found"  # That is no fault of the client's.
    return ApiError("" if is_wrong_url else str(message), code if isinstance(code, str) else None)


def is_retired(content: bytes) -> bool:
    """Whether an error says that the model no longer exists."""
    message, code = api_error(content)
    return code == "model_not_found" or bool(re.search("deprecated|retired|shut down", message.lower()))

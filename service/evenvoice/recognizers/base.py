"""The interface between the protocols and the recognizers: options go in, and results come out."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames
from evenvoice.errors import LimitError, RecognizerError
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.languages import join_texts
from evenvoice.recognizers.merging import merged, with_own_speakers
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.turn_rules import RECORDING_RULES, TurnRules

# A word or a segment: `start` and `end` in seconds of the stream, and any other fields that the recognizer gave.
Timed = dict[str, Any]

UNKNOWN_WORD = "[unk]"  # In a phrase list, as in Vosk's, it stands for any other speech.
TIME_FIELDS = ("response_format", "timestamp_granularities[]")  # Those with which OpenAI's API is asked for times.

_SPEAKERS_CUT = (
    "The recording was too large for one request, and the upstream tells speakers apart only within one. "
    "One person may have several labels."
)


class TooLargeError(LimitError, RecognizerError):
    """The upstream takes no request of this size."""


class RateLimitError(RecognizerError):
    """The upstream has had too many requests, or its quota is spent. The two fields are copied from its answer."""

    retry_after: str | None = None
    code: str | None = None


@dataclass(frozen=True)
class Result:
    """Words heard. A final result closes an utterance, and a partial one may still change."""

    text: str
    final: bool
    words: Sequence[Timed] = ()  # Each has a `word`.
    segments: Sequence[Timed] = ()  # Each has a `text`.
    language: str | None = None
    # The upstream's other fields, keyed by its protocol. Only a client of the same protocol is given them.
    native: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    withheld: Seconds = 0  # How much audio the recognizer was not sent, since the last final result.
    warnings: Sequence[str] = ()
    consumed: Seconds | None = None  # How much audio the upstream took, if it answered before the end.
    estimated_times: bool = False  # The recognizer gave no times, so the VAD supplied them.
    answered: Seconds | None = None  # Of a final result: no words are owed for the stream before this time.
    talkers: int = 0  # How many evenvoice has told apart. If any, each segment's `speaker` is evenvoice's label.


@dataclass(frozen=True)
class RecognitionOptions:
    """What a client may ask of a recognizer. A recognizer ignores the options that it cannot honour."""

    whole: bool = False  # The audio is a recording, so no words are due before its end.
    words: bool = False  # Give word times.
    segments: bool = False  # Give segment times.
    subtitles: bool = False  # The segments are to be shown, so their times should be those of the speech.
    speakers: bool = False  # Where there are several talkers, say whose each word is, even if that takes more requests.
    phrase_list: tuple[str, ...] | None = None
    max_alternatives: int = 0
    language: str | None = None
    # The client's own fields, keyed by its protocol. An upstream of the same protocol gets them unchanged.
    native: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    turns: TurnRules | None = None

    @property
    def rules(self) -> TurnRules:
        return self.turns or (RECORDING_RULES if self.whole else TurnRules())

    @property
    def known_phrases(self) -> list[str]:
        """The phrase list without `UNKNOWN_WORD`, for a recognizer that can take it only as a prompt."""
        return [phrase for phrase in self.phrase_list or () if phrase != UNKNOWN_WORD]


class ModelInfo(NamedTuple):
    """A model that a client can name. Its `languages` are empty if they are not known."""

    name: str
    languages: Sequence[str] = ()


def default_model(settings: RecognizerSettings, name: str) -> ModelInfo:
    """The model and the language that the operator chose. `name` is used if they chose no model."""
    language = settings.upstream_language
    return ModelInfo(settings.upstream_model or name, [language] if language else [])


class Session(Protocol):
    """One stream's decoding. Every method raises `RecognizerError` in bounded time if the recognizer fails."""

    options: RecognitionOptions  # They may be replaced, and then hold for any request that is still to be made.
    withholds: bool  # Whether a live stream's audio between utterances is to be kept from it.

    async def accept(self, frames: Frames) -> list[Result]:
        """The utterances that these frames close, and then perhaps a partial result."""

    async def keep_alive(self) -> None:
        """The client is still there, but has no audio to send."""

    async def end_utterance(self) -> Result: ...

    async def close(self) -> None: ...


class Recognizer(Protocol):
    def adapt(self, config: Config) -> Config:
        """The config whose frames this recognizer can take."""

    def wait_until_ready(self) -> None:
        """Block until whatever it loads at the start has been loaded, or raise the reason why not."""

    async def models(self) -> list[ModelInfo]: ...

    async def open(self, config: Config, options: RecognitionOptions) -> Session: ...

    async def close(self) -> None: ...


def for_audio(config: Config) -> Config:
    """The config for a recognizer that takes audio. Features are always made, so it asks for the cheapest."""
    return replace(config, audio=True, features="mfcc", deltas=0)


def duration_of(frames: Frames, config: Config) -> Seconds:
    """By a session's clock: the audio's length, or else the frames'. An utterance's audio is 20 ms the longer."""
    return len(frames.audio) / config.output_rate if config.audio else len(frames) * FRAME_SHIFT


def has_speakers(result: Result) -> bool:
    return any("speaker" in segment for segment in result.segments)


def segment_of_words(words: Sequence[Timed], text: str) -> Timed:
    return {"start": words[0]["start"], "end": words[-1]["end"], "text": text}


def joined(results: Sequence[Result]) -> Result:
    """Merge the final results into one. Partial results are dropped."""
    finals = [result for result in results if result.final]
    spoken = [result for result in finals if result.text] or finals[-1:]
    native = dict(spoken[0].native if len(spoken) == 1 else {})
    openai_answers = [result.native["openai"] for result in finals if "openai" in result.native]
    if openai_answers:
        native["openai"] = reduce(merged, openai_answers)
    warnings = [warning for result in finals for warning in result.warnings]
    words = [word for result in spoken for word in result.words]
    segments = [segment for result in spoken for segment in result.segments]
    talkers = max((result.talkers for result in finals), default=0)
    if talkers:  # The talkers' utterances can overlap, and evenvoice's labels hold across results.
        words.sort(key=itemgetter("start"))
        segments.sort(key=itemgetter("start"))
    elif sum(map(has_speakers, spoken)) > 1:
        segments = list(with_own_speakers(result.segments for result in spoken))
        warnings.append(_SPEAKERS_CUT)
    return Result(
        join_texts(result.text for result in spoken),
        final=True,
        words=words,
        segments=segments,
        language=next((result.language for result in spoken if result.language), None),
        native=native,
        withheld=sum(result.withheld for result in finals),
        warnings=list(dict.fromkeys(warnings)),
        answered=finals[-1].answered if finals else None,
        talkers=talkers,
    )


def with_segments(results: Sequence[Result], seconds: Seconds) -> Iterator[Result]:
    """Give each result that has text but no segments one segment. `seconds` is the recording's length."""
    last_end = 0.0
    for result in results:
        if result.text and not result.segments:
            start = result.words[0]["start"] if result.words else last_end
            end = min(result.words[-1]["end"], seconds) if result.words else seconds
            result = replace(result, segments=[{"start": start, "end": end, "text": result.text}])
        if result.segments:
            last_end = result.segments[-1]["end"]
        yield result


def labelled_segments(result: Result) -> list[Timed]:
    """Who said what, and when. There are none unless evenvoice has labelled the talkers."""
    return [
        {"speaker": each["speaker"], "start": each["start"], "end": each["end"], "text": each["text"].strip()}
        for each in result.segments
        if result.talkers and "speaker" in each
    ]


def warnings_of(result: Result) -> list[str]:
    """The result's own warnings, and one more if audio was withheld."""
    if not result.withheld:
        return list(result.warnings)
    notice = (
        f"{result.withheld:.1f} s of audio seemed to hold no speech, and were withheld from the recognizer. "
        "With --no-withhold, evenvoice sends everything."
    )
    return [*result.warnings, notice]


def shifted(items: Sequence[Timed], by: Seconds, length: Seconds = math.inf) -> list[Timed]:
    """Clip the times to `length`, and add `by`. The words nested in a segment are shifted too."""
    moved = []
    for item in items:
        changes = {edge: round(min(max(item[edge], 0), length) + by, 3) for edge in ("start", "end")}
        if item.get("words"):
            changes["words"] = shifted(item["words"], by, length)
        moved.append(item | changes)
    return moved

"""What every way in needs of a recognizer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from evenvoice.config import Config
from evenvoice.engine.frames import Frames

Timed = dict[str, Any]
"""A word or a segment: its `start` and `end` in seconds of the stream, and whatever else the recognizer says of it."""


@dataclass(frozen=True)
class Result:
    """Words heard. A final result closes an utterance, and a partial one may still change."""

    text: str
    final: bool
    words: Sequence[Timed] = ()  # Each has a `word`.
    segments: Sequence[Timed] = ()  # Each has a `text`.
    language: str | None = None
    native: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    """By a protocol's name, what else an upstream said. Only a client of that protocol has a use for it."""


@dataclass(frozen=True)
class Wishes:
    """What a client may ask of a recognizer. Each grants what it can."""

    whole: bool = False  # The audio is a recording, so no words are due before its end.
    words: bool = False  # Times for each, as with segments.
    segments: bool = False
    phrase_list: tuple[str, ...] | None = None
    max_alternatives: int = 0
    language: str | None = None
    native: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    """By a protocol's name, the client's own fields. An upstream of that protocol gets them as they came."""


class Offer(NamedTuple):
    """A model that a client can name. Its `languages` are empty if they are not known."""

    name: str
    languages: Sequence[str] = ()


class Session(Protocol):
    """One stream's decoding. Every method raises `RecognizerError` in bounded time if the recognizer fails."""

    async def accept(self, frames: Frames) -> list[Result]:
        """The utterances that these frames close, and then perhaps a partial result."""

    async def keep_alive(self) -> None:
        """The client is still there, but has no audio to send."""

    async def end_utterance(self) -> Result: ...

    async def close(self) -> None: ...


class Recognizer(Protocol):
    def adapt(self, config: Config) -> Config:
        """The config whose frames this recognizer can take."""

    async def offers(self) -> list[Offer]: ...

    async def open(self, config: Config, wishes: Wishes) -> Session: ...

    async def close(self) -> None: ...


def joined(results: Sequence[Result]) -> Result:
    """The final ones of `results` as one. What is native to several utterances cannot be joined, and is left out."""
    finals = [result for result in results if result.final]
    spoken = [result for result in finals if result.text] or finals[-1:]
    if len(spoken) == 1:
        return spoken[0]
    return Result(
        " ".join(result.text for result in spoken),
        final=True,
        words=[word for result in spoken for word in result.words],
        segments=[segment for result in spoken for segment in result.segments],
        language=next((result.language for result in spoken if result.language), None),
    )


def moved(items: Sequence[Timed], by: float) -> list[Timed]:
    """From the clock of a part of the stream to the stream's own."""
    return [item | {edge: round(item[edge] + by, 3) for edge in ("start", "end")} for item in items]

"""What the service needs of a recognizer."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from evenvoice.config import Config
from evenvoice.engine.frames import Frames


@dataclass(frozen=True)
class Result:
    """Words heard. A final result closes an utterance, and a partial one may still change.

    `details` holds whatever else a Vosk client would get, such as `result`, the words' times.
    """

    text: str
    final: bool
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Wishes:
    """What a client may ask of a recognizer, in the terms of Vosk's `config` message."""

    words: bool = False
    phrase_list: tuple[str, ...] | None = None
    max_alternatives: int = 0


class Session(Protocol):
    """One stream's decoding. Every method raises `RecognizerError` in bounded time if the recognizer fails."""

    async def accept(self, frames: Frames) -> list[Result]:
        """The utterances that these frames close, and then perhaps a partial result."""

    async def keep_alive(self) -> None:
        """The client is still there, but has no audio to send."""

    async def end_utterance(self) -> Result: ...

    async def close(self) -> None: ...


class Recognizer(Protocol):
    name: str

    def adapt(self, config: Config) -> Config:
        """The config whose frames this recognizer can take."""

    async def open(self, config: Config, wishes: Wishes) -> Session: ...

    async def close(self) -> None: ...


def joined_text(results: list[Result]) -> str:
    return " ".join(result.text for result in results if result.final and result.text)

"""What a server of OpenAI's API refuses, and how to ask again without it.

No server says beforehand what it takes, so evenvoice asks for all that it wants, and gives up one thing after each
refusal. What a model refused is left out of later requests. It is forgotten after a while, since the refusal may have
been a passing fault.
"""

import math
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from time import monotonic
from typing import Literal, NamedTuple

from evenvoice.presets import Seconds
from evenvoice.recognizers.segmentation.utterances import MIN_SPLITTABLE

Fields = dict[str, list[str]]

MEMORY: Seconds = 600
_MAX_PROMPT_BYTES = 896  # Groq's limit.
_VLLM_MAX_DURATION: Seconds = 600  # Some of its releases call a longer file invalid, and not too long.
_LANGUAGE_FIELDS = ("language", "languages[]")
_TIME_FIELDS = ("response_format", "timestamp_granularities[]")


class Wish(NamedTuple):
    """A part of a request that evenvoice can do without."""

    kind: Literal["language", "prompt", "times", "client's times", "flac"]
    value: str = ""

    @property
    def is_for_times(self) -> bool:
        return self.kind in ("times", "client's times")


FLAC = Wish("flac")
_NAMED_BY = {"language": "language", "prompt": "prompt", "times": "response_format|verbose|timestamp", "flac": "flac"}
# The statuses of a refusal that does not say what it is for. speaches answers 500 if Parakeet is asked for times,
# which tells a client nothing. Any other refusal of a client's own fields is passed on.
_UNEXPLAINED = {"times": (400, 500), "client's times": (500,), "flac": (400, 415, 422, 500)}


def wishes_in(fields: Fields, clients: Collection[str]) -> Iterator[Wish]:
    """`clients` names the fields that the client chose."""
    for name in _LANGUAGE_FIELDS:
        if name in fields and name not in clients:
            yield Wish("language", fields[name][0])
    if "prompt" not in clients and len(fields.get("prompt", [""])[0].encode()) > _MAX_PROMPT_BYTES:
        yield Wish("prompt")
    if fields["response_format"] == ["verbose_json"]:
        granularities = " ".join(fields.get("timestamp_granularities[]", ()))
        yield Wish("client's times" if "response_format" in clients else "times", granularities)


def without(wishes: Collection[Wish], fields: Fields) -> tuple[Fields, list[str]]:
    """The fields that are left, and warnings for the client."""
    warnings = []
    for wish in sorted(wishes):
        if wish.kind == "language":
            fields = {name: values for name, values in fields.items() if name not in _LANGUAGE_FIELDS}
            warnings.append(f"The upstream refused the language {wish.value}, and chose one itself.")
        elif wish.kind == "prompt":
            start = fields["prompt"][0].encode()[:_MAX_PROMPT_BYTES].decode(errors="ignore")
            fields = fields | {"prompt": [start.rsplit(", ", 1)[0]]}
            warnings.append(f"The upstream refused so long a phrase list, and got its first {_MAX_PROMPT_BYTES} bytes.")
        elif wish.is_for_times:
            fields = {name: values for name, values in fields.items() if name not in _TIME_FIELDS}
            fields["response_format"] = ["json"]
    return fields, warnings


def length_refused(status: int, message: str, seconds: Seconds) -> Seconds | None:
    """If `seconds` of audio were refused for their size, the least that would be: the limit, if one is named."""
    about_size = re.search("duration|file size", message) and re.search("exceed|maximum", message)
    if status != 413 and not (status == 400 and (about_size or (seconds > _VLLM_MAX_DURATION and "audio" in message))):
        return None
    named = map(float, re.findall(r"(\d+(?:\.\d+)?) ?s(?:econds)?\b", message))
    return min([seconds, *(limit for limit in named if limit >= MIN_SPLITTABLE)])


@dataclass
class Experience:
    """What one model has lately taken and refused."""

    too_long: Seconds = math.inf
    taken: set[Wish] = field(default_factory=set)
    refused: set[Wish] = field(default_factory=set)
    ignored: set[Wish] = field(default_factory=set)  # Times that were asked for, and were not in the answer.
    expires: float = field(default_factory=lambda: monotonic() + MEMORY)

    def is_too_long(self, seconds: Seconds) -> bool:
        return seconds >= max(self.too_long, MIN_SPLITTABLE)

    def note_length(self, seconds: Seconds, limit: Seconds) -> None:
        """A server that refuses even a few seconds has another fault, and its earlier refusals mean nothing."""
        self.too_long = limit if seconds >= MIN_SPLITTABLE else math.inf

    def gives_times(self, wishes: Iterable[Wish]) -> bool:
        return not any(wish.is_for_times and wish in self.refused | self.ignored for wish in wishes)

    def blame(self, wishes: list[Wish], status: int, message: str) -> tuple[Wish, bool] | None:
        """The wish that a refusal may be for, and whether its message says so."""
        for wish in wishes:
            if wish.kind in _NAMED_BY and re.search(_NAMED_BY[wish.kind], message):
                return wish, True
        for wish in wishes:
            passing = wish in self.taken and (status == 500 or wish == FLAC)  # The fault is likelier to lie elsewhere.
            if not passing and status in _UNEXPLAINED.get(wish.kind, ()):
                return wish, False
        return None


class Experiences:
    def __init__(self) -> None:
        self._by_model: dict[str, Experience] = {}

    def of(self, model: str) -> Experience:
        self._by_model = {name: kept for name, kept in self._by_model.items() if kept.expires > monotonic()}
        return self._by_model.setdefault(model, Experience())

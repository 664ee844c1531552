"""What a server of OpenAI's API refuses, and how to ask again without it.

No server says beforehand what it takes, so evenvoice asks for all that it wants, and gives up one thing after each
refusal. What a model refused is left out of later requests. It is forgotten after a while, since the refusal may have
been a passing fault.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from time import monotonic
from typing import Generic, Literal, NamedTuple, TypeVar

from evenvoice.presets import Seconds
from evenvoice.recognizers.segmentation.utterances import MIN_SPLITTABLE

Fields = dict[str, list[str]]
Item = TypeVar("Item")

MEMORY: Seconds = 600
_MAX_PROMPT_BYTES = 896  # Groq's limit.
_VLLM_MAX_DURATION: Seconds = 600  # Some of its releases call a longer file invalid, and not too long.
LANGUAGE_FIELDS = ("language", "languages[]")
TIME_FIELDS = ("response_format", "timestamp_granularities[]")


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
    for name in LANGUAGE_FIELDS:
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
            fields = {name: values for name, values in fields.items() if name not in LANGUAGE_FIELDS}
            warnings.append(f"The upstream refused the language {wish.value}, and chose one itself.")
        elif wish.kind == "prompt":
            start = fields["prompt"][0].encode()[:_MAX_PROMPT_BYTES].decode(errors="ignore")
            fields = fields | {"prompt": [start.rsplit(", ", 1)[0]]}
            warnings.append(f"The upstream refused so long a phrase list, and got its first {_MAX_PROMPT_BYTES} bytes.")
        elif wish.is_for_times:
            fields = {name: values for name, values in fields.items() if name not in TIME_FIELDS}
            fields["response_format"] = ["json"]
    return fields, warnings


def length_refused(status: int, message: str, fields: Fields, seconds: Seconds) -> Seconds | None:
    """If `seconds` of audio were refused for their size, the least that would be: the limit, if one is named."""
    about_size = re.search(r"\bduration\b|file size", message) and re.search("exceed|maximum", message)
    too_long = about_size or (seconds > _VLLM_MAX_DURATION and "audio" in message)
    about_field = any(name.removesuffix("[]") in message for name in fields if name != "model")
    if status != 413 and not (status == 400 and too_long and not about_field):
        return None
    named = map(float, re.findall(r"(\d+(?:\.\d+)?) ?s(?:econds)?\b", message))
    return min([seconds, *(limit for limit in named if limit >= MIN_SPLITTABLE)])


class Lately(Generic[Item]):
    """A set that forgets an item `MEMORY` after it was last added."""

    def __init__(self) -> None:
        self._added: dict[Item, float] = {}

    def add(self, *items: Item) -> None:
        self._added = {item: self._added[item] for item in self} | dict.fromkeys(items, monotonic())

    def clear(self) -> None:
        self._added = {}

    def __iter__(self) -> Iterator[Item]:
        return (item for item, added in self._added.items() if monotonic() < added + MEMORY)


class Experience:
    """What one model has lately taken and refused."""

    def __init__(self) -> None:
        self.taken, self.refused = Lately[Wish](), Lately[Wish]()
        self.ignored = Lately[Wish]()  # Times that were asked for, and were not in the answer.
        self.stand_in: str | None = None  # The model that is asked for in its place, if the server lacks it.
        self._limits = Lately[Seconds]()

    def is_too_long(self, seconds: Seconds) -> bool:
        return any(seconds >= limit for limit in self._limits)

    def note_length(self, seconds: Seconds, limit: Seconds) -> None:
        """A server that refuses even a few seconds has another fault, and its earlier refusals mean nothing."""
        if seconds < MIN_SPLITTABLE:
            self._limits.clear()
        else:
            self._limits.add(limit)

    def gives_times(self, wishes: Iterable[Wish]) -> bool:
        return not any(wish.is_for_times and wish in (*self.refused, *self.ignored) for wish in wishes)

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

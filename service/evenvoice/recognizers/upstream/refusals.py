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
from evenvoice.recognizers.base import TIME_FIELDS
from evenvoice.recognizers.segmentation.utterances import MIN_SPLITTABLE

Fields = dict[str, list[str]]  # A request's form, in which a field may come several times.
Item = TypeVar("Item")

MEMORY: Seconds = 600  # How long a refusal is remembered.
_MAX_PROMPT_BYTES = 896  # Groq's limit.
_VLLM_MAX_DURATION: Seconds = 600  # Some of its releases call a longer file invalid, and not too long.
LANGUAGE_FIELDS = ("language", "languages[]")


class Wish(NamedTuple):
    """A part of a request that evenvoice can do without."""

    kind: Literal["language", "prompt", "times", "client's times", "flac"]
    value: str = ""  # The language's code, or the times' granularities.

    @property
    def is_for_times(self) -> bool:
        return self.kind in ("times", "client's times")


FLAC = Wish("flac")
# For each kind of wish, the words by which an error's message blames it.
_NAMED_BY = {"language": "language", "prompt": "prompt", "times": "response_format|verbose|timestamp", "flac": "flac"}
# For each kind of wish, the statuses at which it is suspected if the message blames none. The server speaches answers
# 500 if Parakeet is asked for times, which tells a client nothing. Any other refusal of a client's fields is passed on.
_UNEXPLAINED = {"times": (400, 500), "client's times": (500,), "flac": (400, 415, 422, 500)}


class Blame(NamedTuple):
    """The wish that a refusal may be for."""

    wish: Wish
    is_named: bool  # The error's message names it. Otherwise it is only suspected.


def wishes_in(fields: Fields, from_client: Collection[str]) -> Iterator[Wish]:
    """`from_client` names the fields that the client chose. Of those, only its times may be given up."""
    for name in LANGUAGE_FIELDS:
        if name in fields and name not in from_client:
            yield Wish("language", fields[name][0])
    if "prompt" not in from_client and len(fields.get("prompt", [""])[0].encode()) > _MAX_PROMPT_BYTES:
        yield Wish("prompt")
    if fields["response_format"] == ["verbose_json"]:
        granularities = " ".join(fields.get("timestamp_granularities[]", ()))
        yield Wish("client's times" if "response_format" in from_client else "times", granularities)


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
    """The least duration known to be too long, if these `seconds` were refused for size. The message may name it."""
    names_size = re.search(r"\bduration\b|file size", message) and re.search("exceed|maximum", message)
    is_too_long = names_size or (seconds > _VLLM_MAX_DURATION and "audio" in message)
    names_field = any(name.removesuffix("[]") in message for name in fields if name != "model")
    if status != 413 and not (status == 400 and is_too_long and not names_field):
        return None
    durations = map(float, re.findall(r"(\d+(?:\.\d+)?) ?s(?:econds)?\b", message))
    return min([seconds, *(limit for limit in durations if limit >= MIN_SPLITTABLE)])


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
        self.taken = Lately[Wish]()
        self.refused = Lately[Wish]()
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

    def blame(self, wishes: list[Wish], status: int, message: str) -> Blame | None:
        for wish in wishes:
            if wish.kind in _NAMED_BY and re.search(_NAMED_BY[wish.kind], message):
                return Blame(wish, is_named=True)
        for wish in wishes:
            # If the model has lately taken the wish, such a fault is likelier to lie elsewhere.
            is_cleared = wish in self.taken and (status == 500 or wish == FLAC)
            if not is_cleared and status in _UNEXPLAINED.get(wish.kind, ()):
                return Blame(wish, is_named=False)
        return None


class Negotiation:
    """One request's wishes, as they are given up. It starts without those that the model is known to refuse."""

    def __init__(self, wishes: list[Wish], experience: Experience) -> None:
        self._wishes = wishes
        self._experience = experience
        self._refused = set(experience.refused) & set(wishes)
        self._suspected: set[Wish] = set()

    @property
    def given_up(self) -> set[Wish]:
        return self._refused | self._suspected

    @property
    def kept(self) -> list[Wish]:
        return [wish for wish in self._wishes if wish not in self.given_up]

    def give_up(self, blame: Blame) -> None:
        if blame.wish == FLAC:  # The earlier refusals may have been for the audio too, so try their suspects again.
            self._suspected.clear()
        if not blame.is_named:
            self._suspected.add(blame.wish)
            return
        self._refused.add(blame.wish)
        if blame.wish.is_for_times:  # Remember it now, since a recording that needs times is not sent whole again.
            self._experience.refused.add(blame.wish)

    def note_success(self, lacks_times: bool) -> None:
        """The request was answered, which confirms the suspicions. A known refusal is not renewed, so it expires."""
        experience = self._experience
        experience.taken.add(*self.kept)
        experience.refused.add(*self.given_up.difference(experience.refused))
        if lacks_times:
            experience.ignored.add(*(wish for wish in self.kept if wish.is_for_times))

"""Merge OpenAI's answers for the pieces of a recording into one answer."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from string import ascii_uppercase
from typing import Any


def merged(first: Any, second: Any, adding: bool = False) -> Any:
    """`usage` adds up, and lists such as `logprobs` go end to end. Of any other field the first value holds."""
    if isinstance(first, dict) and isinstance(second, dict):
        both = {name: merged(first[name], second[name], adding or name == "usage") for name in first.keys() & second}
        return second | first | both
    summable = (list, int | float) if adding else (list,)
    if any(isinstance(first, kind) and isinstance(second, kind) for kind in summable):
        return first + second
    return second if first is None else first


def with_own_speakers(answers: Iterable[Sequence[dict[str, Any]]]) -> Iterator[dict[str, Any]]:
    """Relabel speakers whose label an earlier answer used, since each answer counts anew. Real names are kept."""
    used: set[str] = set()
    for segments in answers:
        labels = dict.fromkeys(str(segment["speaker"]) for segment in segments if "speaker" in segment)
        taken, new = used | labels.keys(), {}
        for label in filter(used.__contains__, labels):
            if counted := re.fullmatch(r"[A-Z]|(.*?)(\d+)", label):
                numbered = (f"{counted[1] or ''}{n:0{len(counted[2] or '')}}" for n in count(1))
                others = numbered if counted[2] else chain(ascii_uppercase, numbered)
                new[label] = next(other for other in others if other not in taken)
                taken.add(new[label])
        used = taken
        yield from (s | {"speaker": new[str(s["speaker"])]} if str(s.get("speaker")) in new else s for s in segments)

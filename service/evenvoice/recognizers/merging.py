"""Merge OpenAI's answers for the pieces of a recording into one answer."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, count
from string import ascii_uppercase
from typing import Any


def merged(first: Any, second: Any, is_usage: bool = False) -> Any:
    """`usage` adds up, and lists such as `logprobs` go end to end. Of any other field the first value holds."""
    if isinstance(first, dict) and isinstance(second, dict):
        both = second | first
        for name in first.keys() & second.keys():
            both[name] = merged(first[name], second[name], is_usage or name == "usage")
        return both
    if isinstance(first, list) and isinstance(second, list):
        return first + second
    if is_usage and isinstance(first, int | float) and isinstance(second, int | float):
        return first + second
    return second if first is None else first


def with_own_speakers(answers: Iterable[Sequence[dict[str, Any]]]) -> Iterator[dict[str, Any]]:
    """Relabel speakers whose label an earlier answer used, since each answer counts anew. Real names are kept."""
    taken: set[str] = set()
    for segments in answers:
        labels = dict.fromkeys(str(segment["speaker"]) for segment in segments if "speaker" in segment)
        clashing = [label for label in labels if label in taken]
        taken.update(labels)
        new_labels = {}
        for label in clashing:
            new_labels[label] = next((other for other in _labels_like(label) if other not in taken), label)
            taken.add(new_labels[label])
        for segment in segments:
            label = str(segment.get("speaker"))
            is_relabelled = new_labels.get(label, label) != label
            yield segment | {"speaker": new_labels[label]} if is_relabelled else segment


def _labels_like(label: str) -> Iterator[str]:
    """The series that a label such as "B" or "SPEAKER_01" belongs to. It is empty for a real name."""
    if re.fullmatch("[A-Z]", label):
        return chain(ascii_uppercase, map(str, count(1)))
    if numbered := re.fullmatch(r"(.*?)(\d+)", label):
        prefix, digits = numbered.groups()
        return (f"{prefix}{n:0{len(digits)}}" for n in count(1))
    return iter(())

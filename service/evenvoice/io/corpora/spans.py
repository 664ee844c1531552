"""Read which part of its recording each row of a manifest names."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from evenvoice.io.corpora.rows import Row

_HEADING = re.compile(r"(offset|start|begin|end|stop|duration)(?:_?time)?(?:_?(s|secs?|seconds|ms|samples?))?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
# SpeechBrain's `start` and `stop` count samples, and other tables' count seconds. Whole numbers that lie further apart
# than this are samples: it is an eighth of a second at 16 kHz, and over half an hour in seconds.
_LONGEST_SECONDS = 2000


class Span(NamedTuple):
    start: float = 0
    end: float = math.inf
    in_samples: bool = False  # Otherwise in seconds.


def spans_of(rows: Sequence[Row]) -> list[Span | str]:
    """Each row's span, or what is wrong with it. The decimal mark and the unit are judged over all the rows."""
    all_times = [_times(row) for row in rows]
    values = (str(value) for times in all_times for _, value in times.values())
    decimal_marks = "".join({_decimal_mark(value) or "" for value in values})
    spans: list[Span | str] = []
    for row, times in zip(rows, all_times, strict=True):
        assumed_marks = ".," if row.decimal_comma else ""
        try:
            spans.append(_span(times, decimal_marks or assumed_marks))
        except ValueError as error:
            spans.append(str(error))
    stopped = {
        at: span
        for at, (span, times) in enumerate(zip(spans, all_times, strict=True))
        if isinstance(span, Span) and "stop" in times and times["stop"][0] == "stop"
    }
    ended = [span for span in stopped.values() if span.end < math.inf]
    whole = not any(span.start % 1 or span.end % 1 for span in ended)
    if whole and any(span.end - span.start > _LONGEST_SECONDS for span in ended):
        for at, span in stopped.items():
            spans[at] = span._replace(in_samples=True)
    return spans


@lru_cache(maxsize=256)
def _role_and_unit(heading: str) -> tuple[str, str]:
    found = _HEADING.fullmatch(heading)
    return (found[1], found[2] or "s") if found else ("", "")


def _times(row: Row) -> dict[str, tuple[str, Any]]:
    """The heading and the value for each role, such as start, that the row fills."""
    filled = ((name, value) for name, value in reversed(row.fields.items()) if value not in (None, ""))
    return {role: (name, value) for name, value in filled if (role := _role_and_unit(name)[0])}


def _span(times: dict[str, tuple[str, Any]], decimal_marks: str) -> Span:
    """A `duration` counts only beside a start. Alone it is the file's own length, rounded."""
    first = next((role for role in ("offset", "start", "begin") if role in times), None)
    ends = ("duration", "end", "stop") if first == "offset" else ("end", "stop", "duration")
    last = next((role for role in ends if role in times and (first or role != "duration")), None)
    start = _number(*times[first], decimal_marks) if first else 0
    end = _number(*times[last], decimal_marks) if last else math.inf
    if end == -1 or (end == 0 and last != "end" and (last == "duration" or start == 0)):  # Ways to say "to the end".
        end = math.inf
    elif last == "duration":
        end += start
    used = [times[role] for role in (first, last) if role]
    in_samples = {_role_and_unit(name)[1].startswith("sample") for name, _ in used}
    if not 0 <= start < end or len(in_samples) > 1:
        given = " and ".join(f"{name} {value!r:.40}" for name, value in used)
        raise ValueError(f"has {given}. Give a start from 0 and a later end, both as times or both in samples.")
    return Span(start, end, True in in_samples)


def _number(name: str, value: Any, decimal_marks: str) -> float:
    """In seconds, unless the heading says samples. A time may be written as on a clock: 1:02:03.5.

    1,500 and 1.500 are read by the `decimal_marks` that the rest of the manifest shows.
    """
    text = re.sub(r"(?<=\d) (?=\d{3})", "", unicodedata.normalize("NFKC", str(value)).strip())
    mark = _decimal_mark(text) if isinstance(value, str) else "."
    if mark is None and len(re.findall(r"[.,]", text)) == 1:
        if "," in text and not decimal_marks:
            readings = f"{text.replace(',', '.')} or {text.replace(',', '')}"
            raise ValueError(f"has {name} {text!r}, which could be {readings}. Write it as one of those.")
        mark = text[-4] if text[-4] in (decimal_marks or ".") else None
    text = re.sub(r"[.,]", lambda found: "." if found[0] == mark else "", text)
    try:
        number = sum(float(part) * 60.0**place for place, part in enumerate(reversed(text.split(":", 2))))
    except ValueError:
        raise ValueError(f"has {name} {value!r:.40}, which is not a time. Give seconds, such as 1.5.") from None
    return number / 1000 if _role_and_unit(name)[1] == "ms" else number


def _decimal_mark(text: str) -> str | None:
    """The point or comma that can only be this number's decimal mark. Any other separates thousands."""
    marks = re.findall(r"[.,]", text)
    return marks[-1] if marks and not _THOUSANDS.fullmatch(text) else None

"""Split a manifest into rows of named fields, whether it is JSON or a table."""

import csv
import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from evenvoice.errors import DataError
from evenvoice.io.corpora import lhotse
from evenvoice.io.corpora.text import read_lines

AUDIO_FIELDS = (
    *("audio_filepath", "file_name", "path", "audio", "wav", "wav_filename"),
    *("filename", "file", "filepath", "file_path", "audio_file", "audio_path", "wav_path"),
)
TEXT_FIELDS = ("text", "sentence", "transcription", "transcript", "wrd", "words")
_SEPARATORS = "\t;,|"
_LANGUAGE = re.compile(r"[a-z]{2,4}([-_]\w{2,4})?|", re.IGNORECASE)  # As en, ZH, pt-BR or auto, or left empty.

_Lines = list[tuple[int, str]]


class Row(NamedTuple):
    number: int  # Of its line, or of its entry in a JSON document.
    fields: dict[str, Any]
    fault: str | None = None
    counted: str = "line"  # What `number` counts.
    decimal_comma: bool = False  # Between semicolons, a comma in a number is as a rule its decimal mark.


def json_rows(path: Path) -> list[Row]:
    """An object on each line, an array of objects, or SpeechBrain's one object with a member for each utterance."""
    lines = read_lines(path)
    rows = [Row(number, _object(line.removesuffix(","))) for number, line in lines if line not in ("[", "]")]
    if all(names_audio(row) for row in rows):
        return rows
    try:
        document = json.loads("\n".join(line for _, line in lines))
    except (ValueError, RecursionError) as error:
        if isinstance(error, json.JSONDecodeError) and not any(row.fields for row in rows):
            place = f"{path}, line {lines[error.lineno - 1][0]}"
            raise DataError(f"{place}, is not JSON ({error.msg}). Mend it there.") from None
        return rows
    return [Row(number, _named(entry), counted="entry") for number, entry in enumerate(_entries(document), 1)]


def table_rows(path: Path) -> list[Row]:
    """The rows under the first line that has a heading for the audio. Lines above that one are a title."""
    lines = read_lines(path, trim=False)
    first_piped = next((number for number, line in lines if "|" in line), None)
    for at, (number, line) in enumerate(lines):
        # A later line between pipes is one of LJSpeech's, whose whole transcript may be a word such as "file".
        separators = _SEPARATORS if number == first_piped else _SEPARATORS.removesuffix("|")
        fitting = [mark for mark in separators if set(AUDIO_FIELDS) & set(map(_name, line.split(mark)))]
        if fitting:
            return list(_headed_rows(lines[at:], max(fitting, key=line.count)))
    if first_piped:
        split_lines = ((number, _split(line, "|")) for number, line in lines)
        return [_headless_row(number, cells) for number, cells in split_lines if any(cells)]
    return [Row(number, {}) for number, _ in lines]


def names_audio(row: Row) -> bool:
    return any(row.fields.get(name) for name in AUDIO_FIELDS) or lhotse.is_entry(row.fields)


@lru_cache(maxsize=256)
def _name(heading: str) -> str:
    """A heading such as "Start time (s)" becomes start_time_s."""
    return re.sub(r"\W+", "_", heading.lower()).strip("_")


def _named(entry: Any) -> dict[str, Any]:
    return {_name(name): value for name, value in entry.items()} if isinstance(entry, dict) else {}


def _object(line: str) -> dict[str, Any]:
    try:
        return _named(json.loads(line))
    except (ValueError, RecursionError):
        return {}


def _entries(document: Any) -> list[Any]:
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    if names_audio(Row(1, _named(document))):
        return [document]
    arrays = [value for value in document.values() if isinstance(value, list)]
    if len(arrays) == 1:  # As in {"data": [...]}.
        return arrays[0]
    return [{"id": key, **entry} if isinstance(entry, dict) else entry for key, entry in document.items()] or [{}]


def _headed_rows(lines: _Lines, separator: str) -> Iterator[Row]:
    (_, headings), *body = _cells(lines, separator)
    header = [*map(_name, headings)]
    body = [(number, cells) for number, cells in body if any(cells) and not _repeats(header, cells)]
    named = max((at for at, heading in enumerate(headings, 1) if heading), default=0)
    widths = Counter(len(cells) for _, cells in body)
    commonest_width = max(widths, key=widths.__getitem__, default=0)
    usual_width = max(len(header), commonest_width)
    for number, cells in body:
        # A separator within the text pushes the later cells along, even if the one pushed off the end is empty.
        shifted = len(cells) > usual_width and bool(set(TEXT_FIELDS) & set(header[: named - 1]))
        fault = _too_many(cells, named, separator) if any(cells[named:]) or shifted else None
        yield Row(number, dict(zip(header, cells, strict=False)), fault, decimal_comma=separator == ";")


def _repeats(header: list[str], cells: list[str]) -> bool:
    """Tables that were joined repeat their header."""
    return len(cells) == len(header) and all(_name(cell) == name for cell, name in zip(cells, header, strict=True))


def _headless_row(number: int, cells: list[str]) -> Row:
    """GPT-SoVITS's path|speaker|language|text, or else LJSpeech's name|text|text with its numbers spelled out."""
    if len(cells) > 3 and cells[3] and _LANGUAGE.fullmatch(cells[2]):
        return Row(number, {"path": cells[0], "speaker": cells[1], "text": "|".join(cells[3:]).rstrip("|")})
    fields = {"path": cells[0], "text": max(reversed(cells[1:3]), key=len, default=None)}
    return Row(number, fields, _too_many(cells, 3, "|") if any(cells[3:]) else None)


def _too_many(cells: list[str], columns: int, separator: str) -> str:
    remedy = "Take the extra | out." if separator == "|" else f"Put quotes around a cell that holds {separator!r}."
    return f"has {len(cells)} cells for {columns} columns. {remedy}"


def _cells(lines: _Lines, separator: str) -> list[tuple[int, list[str]]]:
    """Common Voice never quotes, and has stray quotes in its sentences. A spreadsheet quotes a whole cell.

    Such a cell may hold a tab or a line break, but then the lines do not all have as many tabs. After a stray quote
    each line is read alone, so that it spoils no other.
    """
    if separator in ";," or len({line.count(separator) for _, line in lines}) > 1:
        reader = csv.reader((line + "\n" for _, line in lines), delimiter=separator, strict=True, skipinitialspace=True)
        with suppress(csv.Error):
            return [(lines[reader.line_num - 1][0], [cell.strip() for cell in cells]) for cells in reader]
    return [(number, _split(line, separator)) for number, line in lines]


def _split(line: str, separator: str) -> list[str]:
    """A cell is quoted only if its quotes enclose all of it."""
    mark = re.escape(separator)
    cells = re.findall(rf' *"((?:[^"]|"")*)" *{mark}|([^{mark}]*){mark}', line + separator)
    return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in cells]

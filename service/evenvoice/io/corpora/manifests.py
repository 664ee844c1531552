"""Read a manifest: JSON lines, as NeMo and Hugging Face write them, or a table, such as Common Voice's TSV."""

import csv
import json
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from evenvoice.errors import DataError
from evenvoice.io.corpora.text import read_lines
from evenvoice.io.corpora.utterance import Utterance, as_key, faulty, find_file

_JSON_ENDINGS = (".jsonl", ".json")
_PATH = ("audio_filepath", "file_name", "path", "audio", "wav")
_TEXT = ("text", "sentence", "transcription", "transcript")
_SPEAKER = ("speaker", "speaker_id", "client_id")


def is_manifest(path: Path) -> bool:
    """A spreadsheet's table may end in .csv or .txt. Those count if a heading names the audio."""
    if path.suffix.lower() in (".csv", ".txt") and path.is_file():
        with path.open("rb") as file:
            headings = re.split(r"[^\w ]+", file.read(1024).replace(b"\0", b"").decode("ascii", "replace"))
        return bool(set(_PATH) & set(_names(headings)))
    return path.suffix.lower() in (*_JSON_ENDINGS, ".tsv")


def read_manifest(path: Path) -> list[Utterance]:
    """An utterance is named by its `id`, or else by its file. Where names repeat, the line's number is added."""
    rows = list(_json_rows(path) if path.suffix.lower() in _JSON_ENDINGS else _table_rows(path))
    if rows and not any(_field(row, _PATH) for _, row in rows):
        raise DataError(
            f"{path} names no audio. Give a JSON object on each line, or a table with a header, "
            f"with one of the fields {', '.join(_PATH)}."
        )
    utterances = [_utterance(path, number, row) for number, row in rows]
    counts = Counter(utterance.key for utterance in utterances)
    keys = (
        u.key if counts[u.key] == 1 else f"{u.key}-{number:06}" for u, (number, _) in zip(utterances, rows, strict=True)
    )
    return [replace(u, key=key, speaker=u.speaker or key) for u, key in zip(utterances, keys, strict=True)]


def _json_rows(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, line in read_lines(path):
        try:
            row = json.loads(line.removesuffix(","))
        except (ValueError, RecursionError):
            row = None
        if line not in ("[", "]"):
            yield number, row if isinstance(row, dict) else {}


def _names(headings: list[str]) -> list[str]:
    return [heading.strip().lower().replace(" ", "_") for heading in headings]


def _cells(lines: list[tuple[int, str]]) -> list[tuple[int, list[str]]]:
    """Common Voice never quotes, and has stray quotes in its sentences. A spreadsheet quotes a whole cell.

    Such a cell may hold a tab or a line break, but then the lines do not all have as many tabs.
    """
    heading = next((line for _, line in lines if set(_PATH) & set(_names(re.split(r'[\t,;"]', line)))), "")
    separator = next((mark for mark in "\t;," if mark in heading), "\t")
    if separator != "\t" or len({line.count("\t") for _, line in lines}) > 1:
        reader = csv.reader((line + "\n" for _, line in lines), delimiter=separator, strict=True)
        with suppress(csv.Error):
            return [(lines[reader.line_num - 1][0], [cell.strip() for cell in cells]) for cells in reader]
    return [(number, [_unquoted(cell.strip()) for cell in line.split(separator)]) for number, line in lines]


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")*"', cell) else cell


def _table_rows(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    header: list[str] = []
    for number, cells in _cells(read_lines(path, trim=False)):
        names = _names(cells)
        if not set(_PATH) & set(header):
            header = names
        elif names != header:  # Tables that were joined repeat it.
            yield number, dict(zip(header, cells, strict=False))
    if not set(_PATH) & set(header):
        yield 1, {}


def _field(row: dict[str, Any], names: tuple[str, ...]) -> str | None:
    values = (value.get("path") if isinstance(value, dict) else value for value in map(row.get, names))
    return next((" ".join(str(value).splitlines()) for value in values if value is not None), None)


def _utterance(manifest: Path, number: int, row: dict[str, Any]) -> Utterance:
    """`duration` counts only beside an `offset`. Alone it is the file's own length, rounded."""
    entry, cut = _field(row, _PATH), row.get("offset") not in (None, "")
    try:
        start = float(row["offset"]) if cut else 0
        end = start + float(row.get("duration") or math.inf) if cut else math.inf
        if not entry or not 0 <= start < end:
            raise ValueError
    except (ValueError, TypeError, OverflowError):
        remedy = "Give a whole row with the audio's path, and any offset and duration in seconds."
        return faulty(f"line-{number}", f"{manifest}, line {number}, cannot be read. {remedy}")
    path, speaker = find_file(entry, manifest.parent, manifest.parent / "clips"), _field(row, _SPEAKER)
    key = as_key(_field(row, ("id",)) or path.stem)
    return Utterance(key, as_key(speaker) if speaker else "", path, start=start, end=end, text=_field(row, _TEXT))

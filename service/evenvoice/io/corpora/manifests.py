"""Read a manifest as lhotse, NeMo, Hugging Face, SpeechBrain, Common Voice, LJSpeech or a spreadsheet has it."""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from evenvoice.errors import DataError
from evenvoice.io.corpora import lhotse
from evenvoice.io.corpora.rows import AUDIO_FIELDS, TEXT_FIELDS, Row, json_rows, names_audio, table_rows
from evenvoice.io.corpora.spans import Span, spans_of
from evenvoice.io.corpora.text import holds_text
from evenvoice.io.corpora.utterance import Utterance, as_key, faulty, find_file

_JSON_ENDINGS = (".jsonl", ".json", ".ndjson")
_SPEAKER_FIELDS = ("speaker", "speaker_id", "client_id", "spk_id")
_CLIP_FOLDERS = ("clips", "wavs")  # Common Voice's and LJSpeech's.
_PLACEHOLDER = re.compile(r"^(\$\w+|\$?\{\w+\})[/\\]+")  # SpeechBrain's $data_root/ or {data_root}/.


def is_manifest(path: Path) -> bool:
    """A table may end in .csv, .txt or .list. Those count if they hold text."""
    if _ending(path) in (".csv", ".txt", ".list") and path.is_file():
        return holds_text(path)
    return _ending(path) in (*_JSON_ENDINGS, ".tsv")


def read_manifest(path: Path, allow_commands: bool) -> list[Utterance]:
    """An utterance is named by its `id`, or else by its file. Where names repeat, the line's number is added."""
    read_rows = json_rows if _ending(path) in _JSON_ENDINGS else table_rows
    rows = [_flattened(row) for row in read_rows(path)]
    if rows and not any(map(names_audio, rows)):
        raise DataError(
            f"{path} names no audio. Give JSON objects, or a table with a header, "
            f"with one of the fields {', '.join(AUDIO_FIELDS)}."
        )
    utterances = [
        _from_lhotse(path, row, allow_commands) if lhotse.is_entry(row.fields) else _utterance(path, row, span)
        for row, span in zip(rows, spans_of(rows), strict=True)
    ]
    counts = Counter(utterance.key for utterance in utterances)
    keys = (
        u.key if counts[u.key] == 1 else f"{u.key}-{row.number:06}" for u, row in zip(utterances, rows, strict=True)
    )
    return [replace(u, key=key, speaker=u.speaker or key) for u, key in zip(utterances, keys, strict=True)]


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _flattened(row: Row) -> Row:
    """Hugging Face nests the audio's `path` in an object, and SpeechBrain its `file`, `start` and `stop`."""
    for name in AUDIO_FIELDS:
        if isinstance(nested := row.fields.get(name), dict):
            span = {key: nested[key] for key in ("start", "stop") if key in nested}
            row = row._replace(fields=row.fields | span | {name: nested.get("path") or nested.get("file")})
    return row


def _field(row: Row, names: tuple[str, ...]) -> str | None:
    """The first of those fields that is filled, or else "" if one is there but empty."""
    values = [" ".join(str(v).splitlines()) for v in map(row.fields.get, names) if isinstance(v, str | int | float)]
    return next(filter(None, values), "" if values else None)


def _utterance(manifest: Path, row: Row, span: Span | str) -> Utterance:
    entry = _field(row, AUDIO_FIELDS)
    if row.fault or not entry or isinstance(span, str):
        fault = row.fault or (span if entry else "cannot be read. Give a whole row, with the audio's path.")
        return _faulty(manifest, row, fault)
    path = _find_audio(entry, manifest.parent)
    speaker = _field(row, _SPEAKER_FIELDS)
    key = as_key(_field(row, ("id",)) or path.stem)
    return Utterance(key, as_key(speaker) if speaker else "", path, text=_field(row, TEXT_FIELDS), **span._asdict())


def _from_lhotse(manifest: Path, row: Row, allow_commands: bool) -> Utterance:
    try:
        return lhotse.utterance_of(row.fields, manifest, allow_commands)
    except lhotse.UnreadableEntryError as fault:
        return _faulty(manifest, row, fault)


def _faulty(manifest: Path, row: Row, fault: object) -> Utterance:
    return faulty(f"{row.counted}-{row.number}", f"{manifest}, {row.counted} {row.number}, {fault}")


def _find_audio(entry: str, folder: Path) -> Path:
    """A placeholder for the corpus's root is taken for the manifest's folder. LJSpeech leaves out the ending."""
    folders = [folder, *(folder / name for name in _CLIP_FOLDERS)]
    found = (find_file(each, *folders) for each in (entry, _PLACEHOLDER.sub("", entry), f"{entry}.wav"))
    return next((path for path in found if os.path.exists(path)), folder / entry)

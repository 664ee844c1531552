"""Read a Kaldi data directory."""

import math
import os
import re
from dataclasses import replace
from pathlib import Path

from evenvoice.errors import DataError
from evenvoice.io.corpora.text import read_table
from evenvoice.io.corpora.utterance import Utterance, faulty, find_file

TABLES = ("wav.scp", "segments", "utt2spk", "text")
_SIDES = {"A": "0", "B": "1"}


def read_data_directory(folder: Path, allow_commands: bool) -> list[Utterance]:
    tables = {name: read_table(folder / name, allow_empty=True) for name in TABLES if (folder / name).exists()}
    recordings = {key: _recording(folder, key, entry, allow_commands) for key, entry in tables["wav.scp"].items()}
    utterances = list(recordings.values())
    if "segments" in tables:
        utterances = [_segment(folder, key, entry, recordings) for key, entry in tables["segments"].items()]
    speakers = tables.get("utt2spk", {})
    texts = tables.get("text", {})
    return [replace(u, speaker=speakers.get(u.key) or u.speaker, text=texts.get(u.key)) for u in utterances]


def _recording(folder: Path, key: str, entry: str, allow_commands: bool) -> Utterance:
    if not entry:
        return faulty(key, f"{folder / 'wav.scp'} has only the key {key}. Give a key, a space and a path.")
    if not entry.endswith("|"):
        path = find_file(entry, folder)
        archive = re.fullmatch(r"(.+):([0-9]{1,18})", entry)
        if archive and not os.path.exists(path):
            return Utterance(key, key, find_file(archive[1], folder), offset=int(archive[2]))
        return Utterance(key, key, path)
    if not allow_commands:
        raise DataError(
            f"{folder / 'wav.scp'} gives a shell command for {key}. If you trust the file, pass --allow-commands."
        )
    return Utterance(key, key, Path(), command=entry[:-1])


def _segment(folder: Path, key: str, entry: str, recordings: dict[str, Utterance]) -> Utterance:
    try:
        name, start_text, end_text, *sides = entry.split()
        start = float(start_text)
        end = math.inf if float(end_text) == -1 else float(end_text)
        (side,) = sides or ["-1"]  # Kaldi's -1 names no channel. More than one side is a ValueError.
        channel = int(_SIDES.get(side.upper(), side))
        if not 0 <= start < end or channel < -1:
            raise ValueError
    except ValueError:
        remedy = "Give a recording, a start and a later end, in seconds, and perhaps a channel, counted from 0."
        return faulty(key, f"{folder / 'segments'} has {entry!r} for it. {remedy}")
    if name not in recordings:
        return faulty(key, f"{folder / 'segments'} names the recording {name}, which wav.scp lacks. Add it there.")
    speaker = name if channel < 0 else f"{name}-{channel}"
    named = None if channel < 0 else channel
    return replace(recordings[name], key=key, speaker=speaker, start=start, end=end, channel=named)

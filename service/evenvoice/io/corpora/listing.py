"""List the utterances of a file, a folder of audio or a Kaldi data directory."""

import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from evenvoice.errors import AudioError, DataError
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora.text import read_table
from evenvoice.presets import Seconds

_AUDIO_ENDINGS = {".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".sph", ".webm", ".m4a"}
"""A file with such an ending that cannot be read is an error. Any other is only left out."""
_NAMED = 20
_RAW_ENDINGS = {".raw", ".pcm", ".ul", ".al", ".ulaw", ".alaw", ".sln"}
_TABLES = ("wav.scp", "segments", "utt2spk", "text")


@dataclass(frozen=True)
class Utterance:
    key: str
    speaker: str
    path: Path
    command: str | None = None  # A shell command that prints the audio, in place of a path.
    start: Seconds = 0
    end: Seconds = math.inf
    text: str | None = None


def list_utterances(
    source: Path, *, allow_commands: bool = False, raw: bool = False, note: Callable[[str], None] = lambda _: None
) -> list[Utterance]:
    """In a plain folder each file is taken for a speaker of its own. `raw` also lists headerless files.

    `note` is told of files that are left out.
    """
    if not source.exists():
        raise DataError(f"There is no {source}. Give an audio file, a folder of them, or a Kaldi data directory.")
    if source.name == "wav.scp":
        source = source.parent
    if not source.is_dir():
        return [Utterance(as_key(source.stem), source.name, source)]
    found = (
        _read_data_directory(source, allow_commands)
        if (source / "wav.scp").exists()
        else _read_folder(source, raw, note)
    )
    if not found:
        raise DataError(
            f"{source} holds no audio. Give a folder of audio files, or one with a wav.scp that lists them."
        )
    return found


def list_transcribed(source: Path, warn: Callable[[str], None], *, allow_commands: bool = False) -> list[Utterance]:
    """Those of a data directory's utterances that its `text` has a line for."""
    listed = list_utterances(source, allow_commands=allow_commands)
    found = [utterance for utterance in listed if utterance.text is not None]
    if not any(utterance.text for utterance in found):
        raise DataError(f"{source} has no transcripts. Give a Kaldi data directory whose text file has wav.scp's keys.")
    if missing := [utterance.key for utterance in listed if utterance.text is None]:
        warn(f"{len(missing)} utterances, such as {missing[0]}, have no line in text and are left out.")
    return found


def input_files(source: Path, utterances: Iterable[Utterance]) -> list[Path]:
    """Every file that reading `source` touches."""
    folder = source.parent if source.name == "wav.scp" else source
    return [
        *(folder / name for name in _TABLES),
        *(utterance.path for utterance in utterances if not utterance.command),
    ]


def by_speaker(utterances: Iterable[Utterance]) -> list[list[Utterance]]:
    groups: dict[str, list[Utterance]] = {}
    for utterance in utterances:
        groups.setdefault(utterance.speaker, []).append(utterance)
    return list(groups.values())


def as_key(name: str) -> str:
    """A name as Kaldi can hold it: with no spaces or control characters."""
    return re.sub(r"[\s\x00-\x1f\x7f]", "_", name) or "audio"


def _read_folder(folder: Path, raw: bool, note: Callable[[str], None]) -> list[Utterance]:
    endings = _AUDIO_ENDINGS | _RAW_ENDINGS if raw else _AUDIO_ENDINGS
    files = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    files = [name for name in files if not any(part.startswith(".") for part in name.parts)]
    names = [name for name in files if name.suffix.lower() in endings or _holds_audio(folder / name)]
    if left := sorted(set(files) - set(names)):
        more = f", and {len(left) - _NAMED} more" if len(left) > _NAMED else ""
        note(f"Left out, as holding no audio that can be read: {', '.join(map(str, left[:_NAMED]))}{more}.")
    stems = [as_key(name.with_suffix("").as_posix()) for name in names]
    counts = Counter(stems)
    keys = [stem if counts[stem] == 1 else as_key(name.as_posix()) for stem, name in zip(stems, names, strict=True)]
    for key, count in Counter(keys).items():
        if count > 1:
            raise DataError(f"Two files in {folder} would both be called {key}. Rename one.")
    return [Utterance(key, key, folder / name) for key, name in zip(keys, names, strict=True)]


def _holds_audio(path: Path) -> bool:
    try:
        with open_audio(path, InputOptions(channel=0)):
            return True
    except AudioError:
        return False


def _read_data_directory(folder: Path, allow_commands: bool) -> list[Utterance]:
    recordings = {
        key: _recording(folder, key, entry, allow_commands) for key, entry in read_table(folder / "wav.scp").items()
    }
    utterances = list(recordings.values())
    if (folder / "segments").exists():
        segments = read_table(folder / "segments")
        utterances = [_segment(folder, key, entry, recordings) for key, entry in segments.items()]
    speakers = read_table(folder / "utt2spk") if (folder / "utt2spk").exists() else {}
    texts = read_table(folder / "text", allow_empty=True) if (folder / "text").exists() else {}
    return [replace(u, speaker=speakers.get(u.key, u.speaker), text=texts.get(u.key)) for u in utterances]


def _recording(folder: Path, key: str, entry: str, allow_commands: bool) -> Utterance:
    if not entry.endswith("|"):
        return Utterance(key, key, _find(folder, entry))
    if not allow_commands:
        raise DataError(
            f"{folder / 'wav.scp'} gives a shell command for {key}. If you trust the file, pass --allow-commands."
        )
    return Utterance(key, key, Path(), command=entry[:-1])


def _find(folder: Path, entry: str) -> Path:
    """A relative path is sought in the data directory, and then, as Kaldi does, in the working one."""
    spellings = [entry, entry.strip("\"'"), entry.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, entry) for form in ("NFC", "NFD")]
    candidates = (base / spelling for spelling in spellings for base in (folder, Path()))
    return next((path for path in candidates if os.path.exists(path)), folder / entry)


def _segment(folder: Path, key: str, entry: str, recordings: dict[str, Utterance]) -> Utterance:
    try:
        recording, start_text, end_text = entry.split()
        start, end = float(start_text), math.inf if float(end_text) == -1 else float(end_text)
        if not 0 <= start < end:
            raise ValueError
    except ValueError:
        raise DataError(
            f"{folder / 'segments'} has {entry!r} for {key}. Give a recording, a start and a later end, in seconds."
        ) from None
    if recording not in recordings:
        raise DataError(f"{folder / 'segments'} names the recording {recording}, which wav.scp lacks. Add it there.")
    return replace(recordings[recording], key=key, start=start, end=end)

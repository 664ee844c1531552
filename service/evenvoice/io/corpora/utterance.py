"""One utterance of a corpus, however it was listed."""

import math
import os
import re
import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Utterance:
    key: str
    speaker: str
    path: Path
    command: str | None = None  # A shell command that prints the audio, in place of a path.
    offset: int = 0  # Bytes into `path`, if that is a Kaldi archive.
    start: float = 0
    end: float = math.inf
    in_samples: bool = False  # Whether those two count the recording's samples. Otherwise they are seconds.
    channel: int | None = None
    text: str | None = None
    fault: str | None = None  # What is wrong with its line. Reading it raises this; the others go on.

    @property
    def recording(self) -> Hashable:
        """The same for all the segments of one recording."""
        return self.path, self.command, self.offset


def faulty(key: str, fault: str) -> Utterance:
    return Utterance(key, key, Path(), fault=fault)


def by_speaker(utterances: Iterable[Utterance]) -> list[list[Utterance]]:
    groups: dict[str, list[Utterance]] = {}
    for utterance in utterances:
        groups.setdefault(utterance.speaker, []).append(utterance)
    return list(groups.values())


def as_key(name: str) -> str:
    """A name as Kaldi can hold it: with no spaces or control characters."""
    return re.sub(r"[\s\x00-\x1f\x7f]", "_", name) or "audio"


def find_file(entry: str, *folders: Path) -> Path:
    """A relative path is sought in the `folders`, and then, as Kaldi does, in the working one."""
    spellings = [entry, entry.strip("\"'"), entry.replace("\\", "/")]
    spellings += [unicodedata.normalize(form, entry) for form in ("NFC", "NFD")]
    candidates = (base / spelling for spelling in spellings for base in (*folders, Path()))
    return next((path for path in candidates if os.path.exists(path)), folders[0] / entry)

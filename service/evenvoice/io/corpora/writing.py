"""Write the tables of a Kaldi data directory."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from evenvoice.errors import DataError
from evenvoice.io.atomic import atomic_write
from evenvoice.io.corpora.text import read_table
from evenvoice.io.corpora.utterance import Utterance, by_speaker

_CARRIED = ("spk2gender", "spk2age", "utt2lang", "utt2uniq")
TABLES = ("wav.scp", "utt2spk", "spk2utt", "text", "utt2dur", "reco2dur", *_CARRIED)  # All that may be written.

Table = Mapping[str, object]


def path_in(folder: Path, key: str, ending: str) -> Path:
    if Path(key).is_absolute() or ".." in Path(key).parts or "\0" in key:
        raise DataError(f"The file for {key} would be written outside {folder}. Rename it.")
    return folder / f"{key}.{ending}"


def write_table(path: Path, table: Table) -> None:
    """Sorted by bytes, as Kaldi requires."""
    with atomic_write(path) as file:
        rows = sorted([str(cell).encode(errors="surrogateescape") for cell in row] for row in table.items())
        file.writelines(b" ".join(row).rstrip() + b"\n" for row in rows)


def carried_tables(source: Path) -> dict[str, dict[str, str]]:
    """The tables of a data directory that still hold once its audio has been normalized."""
    return {name: read_table(source / name) for name in _CARRIED if os.path.isfile(source / name)}


def write_data_directory(
    folder: Path, utterances: Sequence[Utterance], seconds: Table, carried: Mapping[str, Table]
) -> None:
    """Each utterance is a whole file. A table that an earlier run left, and that is now empty, is removed."""
    speakers = {group[0].speaker: " ".join(sorted(u.key for u in group)) for group in by_speaker(utterances)}
    tables: dict[str, Table] = {
        "utt2spk": {u.key: u.speaker for u in utterances},
        "spk2utt": speakers,
        "text": {u.key: u.text for u in utterances if u.text is not None},
        "utt2dur": seconds,
        "reco2dur": seconds,
        "wav.scp": {u.key: u.path.absolute() for u in utterances},
    }
    for name, table in carried.items():
        tables[name] = {key: table[key] for key in (speakers if name.startswith("spk") else seconds) if key in table}
    for name in reversed(TABLES):
        if tables.get(name):
            write_table(folder / name, tables[name])
        else:
            (folder / name).unlink(missing_ok=True)

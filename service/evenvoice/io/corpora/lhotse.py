"""Read an entry of lhotse's `recordings` or `cuts` manifests."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from evenvoice.errors import DataError
from evenvoice.io.corpora.utterance import Utterance, as_key, find_file

Entry = dict[str, Any]

_ROUNDING = 1e-4  # Seconds by which a cut of a whole recording may differ from it.
_REMEDY = "Save its audio first with lhotse's save_audios, or use evenvoice.lhotse."


class UnreadableEntryError(Exception):
    """The message continues a sentence that begins with the manifest's name and the entry's line."""


def is_entry(fields: Entry) -> bool:
    return {"sources", "sampling_rate"} <= fields.keys() or str(fields.get("type")).endswith("Cut")


def utterance_of(entry: Entry, manifest: Path, allow_commands: bool) -> Utterance:
    try:
        if "sources" in entry:
            return _audio(entry, None, manifest, allow_commands)
        return _cut(entry, manifest, allow_commands)
    except DataError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError):
        raise UnreadableEntryError("is not a whole recording or cut. Write the manifest again with lhotse.") from None


def _cut(cut: Entry, manifest: Path, allow_commands: bool) -> Utterance:
    if not cut.get("recording"):
        raise UnreadableEntryError(f"is a {cut['type']} with no recording of its own. {_REMEDY}")
    channels = cut["channel"] if isinstance(cut["channel"], list) else [cut["channel"]]
    start = float(cut["start"])
    end = start + float(cut["duration"])
    if not 0 <= start < end:
        raise ValueError
    supervisions = sorted(cut.get("supervisions") or [], key=lambda each: each["start"])
    speakers = {str(each["speaker"]) for each in supervisions if each.get("speaker")}
    texts = [" ".join(each["text"].split()) for each in supervisions if each.get("text") is not None]
    return replace(
        _audio(cut["recording"], channels, manifest, allow_commands),
        key=as_key(str(cut["id"])),
        speaker=as_key(speakers.pop()) if len(speakers) == 1 else "",
        start=start,
        end=math.inf if abs(end - cut["recording"]["duration"]) < _ROUNDING else end,
        text=" ".join(texts) if texts else None,
    )


def _audio(recording: Entry, channels: list[int] | None, manifest: Path, allow_commands: bool) -> Utterance:
    """Those channels of a recording, or all. They must be one channel, or the whole of one file."""
    key = as_key(str(recording["id"]))
    if changes := {each["name"] for each in recording.get("transforms") or []} - {"Resample"}:
        raise UnreadableEntryError(f"has the transform {min(changes)}, which only lhotse can apply. {_REMEDY}")
    source, *others = [each for each in recording["sources"] if not channels or set(each["channels"]) & set(channels)]
    is_whole_source = not channels or channels == source["channels"]
    if others or not (is_whole_source or len(channels or ()) == 1):
        raise UnreadableEntryError(f"takes its channels from several files, or from part of one. {_REMEDY}")
    channel = source["channels"].index(channels[0]) if channels and not is_whole_source else None
    if source["type"] == "file":
        return Utterance(key, "", find_file(source["source"], manifest.parent), channel=channel)
    if source["type"] != "command":
        raise UnreadableEntryError(f"has its audio in a source of the type {source['type']!r:.20}. {_REMEDY}")
    if not allow_commands:
        raise DataError(f"{manifest} gives a shell command for {key}. If you trust the file, pass --allow-commands.")
    return Utterance(key, "", Path(), command=str(source["source"]), channel=channel)

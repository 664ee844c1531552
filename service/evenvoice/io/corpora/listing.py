"""List the utterances of a file, a folder of audio, a Kaldi data directory or a manifest."""

from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from evenvoice.errors import AudioError, DataError
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora import kaldi, manifests
from evenvoice.io.corpora.utterance import Utterance, as_key

# An unreadable file with one of these endings is an error. Any other unreadable file is only left out.
_AUDIO_ENDINGS = {".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".sph", ".webm", ".m4a"}
_MAX_FILES_NAMED = 20  # A message names at most this many of the files that were left out.
_RAW_ENDINGS = {".raw", ".pcm", ".ul", ".al", ".ulaw", ".alaw", ".sln"}


def is_corpus(source: Path) -> bool:
    return source.is_dir() or source.name == "wav.scp" or manifests.is_manifest(source)


def data_directory(source: Path) -> Path | None:
    folder = source.parent if source.name == "wav.scp" else source
    return folder if (folder / "wav.scp").exists() else None


def list_utterances(
    source: Path, *, allow_commands: bool = False, raw: bool = False, note: Callable[[str], None] = lambda _: None
) -> list[Utterance]:
    """In a plain folder each file is taken for a speaker of its own. `raw` also lists headerless files.

    `note` is told of files that are left out.
    """
    if not source.exists():
        raise DataError(f"There is no {source}. Give an audio file, a folder of them, a data directory or a manifest.")
    if not is_corpus(source):
        return [Utterance(as_key(source.stem), source.name, source)]
    if folder := data_directory(source):
        found = kaldi.read_data_directory(folder, allow_commands)
    elif source.is_dir():
        found = _read_folder(source, raw, note)
    else:
        found = manifests.read_manifest(source, allow_commands)
    if not found:
        raise DataError(
            f"{source} holds no audio. Give a folder of audio files, or one with a wav.scp that lists them."
        )
    return found


def list_transcribed(source: Path, warn: Callable[[str], None], *, allow_commands: bool = False) -> list[Utterance]:
    """The utterances that have a transcript. Faulty ones are kept too, so that reading them reports the fault."""
    listed = list_utterances(source, allow_commands=allow_commands)
    found = [utterance for utterance in listed if utterance.text is not None or utterance.fault]
    if not any(utterance.text for utterance in found):
        faults = [utterance.fault for utterance in found if utterance.fault]
        if faults:
            raise DataError(faults[0])
        raise DataError(
            f"{source} has no transcripts. Name a manifest that has text, such as a metadata.jsonl, "
            "or put a file named text beside wav.scp."
        )
    if missing := [utterance.key for utterance in listed if utterance.text is None and not utterance.fault]:
        warn(f"{len(missing)} utterances, such as {missing[0]}, have no transcript and are left out.")
    return found


def input_files(source: Path, utterances: Iterable[Utterance]) -> list[Path]:
    """Every file that reading `source` touches."""
    folder = data_directory(source)
    tables = [folder / name for name in kaldi.TABLES] if folder else [source]
    return [*tables, *(utterance.path for utterance in utterances if not (utterance.command or utterance.fault))]


def _read_folder(folder: Path, raw: bool, note: Callable[[str], None]) -> list[Utterance]:
    endings = _AUDIO_ENDINGS | _RAW_ENDINGS if raw else _AUDIO_ENDINGS
    files = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    files = [name for name in files if not any(part.startswith(".") for part in name.parts)]
    names = [name for name in files if name.suffix.lower() in endings or _holds_audio(folder / name)]
    if left := sorted(set(files) - set(names)):
        named = ", ".join(map(str, left[:_MAX_FILES_NAMED]))
        rest = left[_MAX_FILES_NAMED:]
        more = f", and {len(rest)} more" if rest else ""
        note(f"Left out, as holding no audio that can be read: {named}{more}.")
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

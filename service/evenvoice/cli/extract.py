"""`evenvoice extract`: one input to one file, or a corpus to an archive or a folder."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import takewhile
from pathlib import Path
from typing import cast, get_args

from evenvoice.cli.console import Progress, say
from evenvoice.cli.single import STANDARD, check_ready, open_output
from evenvoice.config import Config
from evenvoice.engine.chain import stream_utterance
from evenvoice.engine.speakers import SpeakerMemory
from evenvoice.errors import AudioError, DataError
from evenvoice.io.atomic import atomic_write, refuse_to_overwrite
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora.listing import Utterance, by_speaker, input_files, list_utterances
from evenvoice.io.corpora.reading import STANDARD_INPUT, UtteranceReader
from evenvoice.io.features.encoders import Extraction, ark_prefix
from evenvoice.io.features.names import FeatureFormat

_FORMATS = get_args(FeatureFormat)

Save = Callable[[Extraction], None]


def extract(
    source: Path,
    output: Path,
    name: FeatureFormat | None,
    config: Config,
    options: InputOptions,
    jobs: int,
    allow_commands: bool,
) -> None:
    raw = options.encoding is not None
    utterances = (
        [STANDARD_INPUT] if source == STANDARD else list_utterances(source, allow_commands=allow_commands, raw=raw)
    )
    many = source.is_dir() or source.name == "wav.scp"
    with _destination(output, name, utterances, many, input_files(source, utterances)) as save, Progress() as progress:
        check_ready(config)
        if many:
            progress.begin("Extracting", len(utterances))
        batch = _Batch(config, options, save, progress)
        with ThreadPoolExecutor(jobs) as pool:  # Decoding and the kernels release the GIL.
            try:
                list(pool.map(batch.run, by_speaker(utterances)) if many else map(batch.run, [utterances]))
            finally:
                batch.stopped = True
        if len(batch.failed) == len(utterances):
            raise SystemExit(1)
    if batch.failed:
        raise DataError(
            f"{len(batch.failed)} of {len(utterances)} utterances failed, as said above. The rest are in {output}."
        )


class _Batch:
    def __init__(self, config: Config, options: InputOptions, save: Save, progress: Progress) -> None:
        self._config, self._options, self._save, self._progress = config, options, save, progress
        self.failed: list[str] = []
        self.stopped = False

    def run(self, utterances: list[Utterance]) -> None:
        """One speaker's, in order."""
        memory = SpeakerMemory(self._config)
        with UtteranceReader(self._options) as reader:
            for utterance in takewhile(lambda _: not self.stopped, utterances):
                try:
                    with closing(Extraction(self._config, utterance.key)) as extraction:
                        rate, blocks = reader.read(utterance)
                        with memory.processor(rate) as processor:
                            extraction.extend(stream_utterance(processor, blocks))
                        extraction.warnings = reader.warnings
                        self._save(extraction)
                except AudioError as error:
                    self.failed.append(utterance.key)
                    say(f"error: {utterance.key}: {error}")
                else:
                    for warning in reader.warnings:
                        self._progress.warn(f"{utterance.key}: {warning}")
                self._progress.advance()


@contextmanager
def _destination(
    output: Path, name: FeatureFormat | None, utterances: list[Utterance], many: bool, inputs: list[Path]
) -> Iterator[Save]:
    ending = output.suffix.lower().removeprefix(".")
    is_folder = output.is_dir() or (many and output != STANDARD and ending not in _FORMATS and name != "ark")
    name = name or (cast(FeatureFormat, ending) if ending in _FORMATS and not is_folder else None)
    if name is None and not is_folder:
        raise DataError(f"The format of {output} is not clear. End it in .{', .'.join(_FORMATS)}, or pass --format.")
    if name == "ark":
        with _archive(output / "feats.ark" if is_folder else output, utterances, inputs) as save:
            yield save
        return
    if many and not is_folder:
        raise DataError(f"A {name} file holds one utterance. Name a folder with --format {name}, or an .ark file.")
    name = name or "npy"
    paths = {u.key: _path_in(output, u.key, name) if is_folder else output for u in utterances}
    refuse_to_overwrite(paths.values(), inputs)

    def save_file(extraction: Extraction) -> None:
        with open_output(paths[extraction.key]) as file:
            file.writelines(extraction.encode(name))

    yield save_file


def _path_in(folder: Path, key: str, name: str) -> Path:
    path = folder / f"{key}.{name}"
    if Path(key).is_absolute() or ".." in Path(key).parts:
        raise DataError(f"The key {key} would be written outside {folder}. Rename it, or write an .ark file.")
    return path


@contextmanager
def _archive(output: Path, utterances: list[Utterance], inputs: list[Path]) -> Iterator[Save]:
    """Entries come in any order, and are written in the corpus's, with an scp that points at each."""
    scp = output.with_suffix(".scp")
    refuse_to_overwrite([output, scp], inputs)
    if scp == output:
        raise DataError(f"{output} is the name that the index needs. End the archive in .ark.")
    places: dict[str, tuple[int, int]] = {}
    lock, index, offset = threading.Lock(), [], 0
    room = None if output == STANDARD or output.exists() else output.resolve().parent
    with (
        open_output(output) as archive,
        tempfile.TemporaryFile(dir=room) as scratch,
    ):

        def save(extraction: Extraction) -> None:
            with lock:
                start = scratch.tell()
                scratch.writelines(extraction.encode("ark"))
                places[extraction.key] = start, scratch.tell()

        yield save
        for key in (utterance.key for utterance in utterances if utterance.key in places):
            start, end = places[key]
            index.append(
                b"%s%s:%d\n" % (ark_prefix(key), os.fsencode(output.absolute()), offset + len(ark_prefix(key)))
            )
            scratch.seek(start)
            while scratch.tell() < end:
                offset += archive.write(scratch.read(min(1 << 20, end - scratch.tell())))
    if output.is_file():
        with atomic_write(scp) as file:
            file.writelines(index)

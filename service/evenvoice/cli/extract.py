"""`evenvoice extract`: one input to one file, or a corpus to an archive or a folder."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from pathlib import Path
from statistics import median
from typing import cast, get_args

from evenvoice.cli.batch import STANDARD, Batch, Processed, open_output
from evenvoice.cli.parallel import sharing
from evenvoice.config import why_unwarped
from evenvoice.errors import DataError
from evenvoice.io.atomic import atomic_write
from evenvoice.io.corpora.utterance import by_speaker
from evenvoice.io.corpora.writing import path_in, write_table
from evenvoice.io.features.encoders import Extraction, ark_prefix
from evenvoice.io.features.names import FeatureFormat

_FORMATS = get_args(FeatureFormat)
_COPY_BYTES = 1 << 20

Store = Callable[[Processed, Extraction], None]


def extract(batch: Batch, output: Path, name: FeatureFormat | None, jobs: int) -> None:
    ending = output.suffix.lower().removeprefix(".")
    is_folder = output.is_dir() or (batch.many and output != STANDARD and ending not in _FORMATS and name != "ark")
    name = name or (cast(FeatureFormat, ending) if ending in _FORMATS and not is_folder else None)
    if name is None and not is_folder:
        raise DataError(f"The format of {output} is not clear. End it in .{', .'.join(_FORMATS)}, or pass --format.")
    if name != "ark" and batch.many and not is_folder:
        raise DataError(f"A {name} file holds one utterance. Name a folder with --format {name}, or an .ark file.")
    folder = output if is_folder else output.parent
    destination: AbstractContextManager[Store]
    if name == "ark":
        destination = _archive(batch, folder / "feats.ark" if is_folder else output)
    else:
        destination = nullcontext(_files(batch, output, is_folder, name or "npy"))
    with destination as store:

        def save(processed: Processed) -> None:
            with closing(Extraction(batch.config, processed.key, processed.warnings)) as extraction:
                extraction.extend(processed.frames)
                store(processed, extraction)

        batch.run(save, "Extracting", jobs)
    if batch.many and output != STANDARD and (is_folder or output.is_file()):
        write_table(folder / "utt2num_frames", {key: processed.rows for key, processed in batch.done.items()})
        write_table(folder / "utt2dur", batch.durations())
        if why_unwarped(batch.config) is None and batch.config.warp != "local":
            write_table(folder / "spk2warp", _kaldi_warps(batch))
    batch.finish(output)


def _kaldi_warps(batch: Batch) -> dict[str, str]:
    """Each speaker's median warp, as Kaldi's --vtln-warp takes it: Kaldi divides a filter's frequency by its factor."""
    warps = {}
    for group in by_speaker(each for each in batch.utterances if each.key in batch.done):
        chosen = [warp for each in group if (warp := batch.done[each.key].warp)]
        warps[group[0].speaker] = f"{1 / median(chosen or [1]):.3f}"
    return warps


def _files(batch: Batch, output: Path, is_folder: bool, name: FeatureFormat) -> Store:
    paths = {u.key: path_in(output, u.key, name) if is_folder else output for u in batch.utterances}
    batch.will_write(paths.values())

    def store(processed: Processed, extraction: Extraction) -> None:
        with open_output(paths[processed.key]) as file:
            file.writelines(extraction.encode(name))

    return store


@contextmanager
def _archive(batch: Batch, output: Path) -> Iterator[Store]:
    """Entries come in any order, and are written in the corpus's, with an scp that points at each."""
    scp = output.with_suffix(".scp")
    batch.will_write([output, scp])
    if scp == output:
        raise DataError(f"{output} is the name that the index needs. End the archive in .ark.")
    lock = sharing().Lock()
    index = []
    offset = 0
    scratch_folder = None if output == STANDARD or output.exists() else output.resolve().parent
    with open_output(output) as archive, tempfile.TemporaryFile(dir=scratch_folder) as scratch:

        def store(processed: Processed, extraction: Extraction) -> None:
            with lock:
                start = scratch.seek(0, os.SEEK_END)
                scratch.writelines(extraction.encode("ark"))
                scratch.flush()
                processed.place = start, scratch.tell()

        yield store
        scratch.seek(0, os.SEEK_END)  # Forked workers have moved the file's position, so the buffered one is stale.
        for key in (utterance.key for utterance in batch.utterances if utterance.key in batch.done):
            start, end = batch.done[key].place
            prefix = ark_prefix(key)
            index.append(b"%s%s:%d\n" % (prefix, os.fsencode(output.absolute()), offset + len(prefix)))
            scratch.seek(start)
            while scratch.tell() < end:
                offset += archive.write(scratch.read(min(_COPY_BYTES, end - scratch.tell())))
    if output.is_file():
        with atomic_write(scp) as file:
            file.writelines(index)

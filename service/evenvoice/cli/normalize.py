"""`evenvoice normalize`: one input to one WAV, or a corpus to a data directory."""

from dataclasses import replace
from pathlib import Path

from evenvoice.cli.batch import STANDARD, Batch, Processed, open_output
from evenvoice.cli.console import say
from evenvoice.errors import DataError
from evenvoice.io.audio.wav_writer import write_wav
from evenvoice.io.corpora.listing import data_directory
from evenvoice.io.corpora.writing import TABLES, carried_tables, path_in, write_data_directory

_OF_OTHER_AUDIO = ("segments", "feats.scp")
_TARGETS = {
    "classic": "Target: classic, for a GMM-HMM such as PocketSphinx. It harms Whisper, which needs --target neural.",
    "neural": "Target: neural, for Whisper and other neural recognizers.",
}


def normalize(source: Path, batch: Batch, output: Path, jobs: int) -> None:
    is_folder = batch.many or output.is_dir()
    if batch.many and (output == STANDARD or output.suffix.lower() == ".wav" or output.is_file()):
        raise DataError(f"{source} holds many recordings, and {output} would hold one. Name a folder.")
    if not is_folder and output.suffix.lower() not in ("", ".wav"):
        raise DataError(f"The output is WAV, so {output} would be misnamed. End it in .wav.")
    paths = {u.key: path_in(output, u.key, "wav") if is_folder else output for u in batch.utterances}
    batch.will_write([*paths.values(), *(output / name for name in TABLES if batch.many)])
    for stale in (output / name for name in _OF_OTHER_AUDIO if batch.many and (output / name).exists()):
        raise DataError(f"{stale} would not fit the new audio. Remove it, or name another folder.")
    carried = carried_tables(folder) if (folder := data_directory(source)) else {}

    def save(processed: Processed) -> None:
        with open_output(paths[processed.key]) as file:
            write_wav(file, batch.config.output_rate, processed.frames)

    say(_TARGETS[batch.config.target])
    batch.run(save, "Normalizing", jobs)
    if batch.many:
        written = [replace(u, path=paths[u.key]) for u in batch.utterances if u.key in batch.done]
        write_data_directory(output, written, batch.durations(), carried)
    batch.finish(output)

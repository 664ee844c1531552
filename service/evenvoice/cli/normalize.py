"""`evenvoice normalize`: one input to one WAV or FLAC, or a corpus to a data directory."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from evenvoice.cli.batch import STANDARD, Batch, Processed, open_output
from evenvoice.config import RATE_RANGE
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import Resampler
from evenvoice.errors import ConfigError, DataError
from evenvoice.io.audio.flac_writer import write_flac
from evenvoice.io.audio.split import audio_of
from evenvoice.io.audio.wav_writer import write_pcm, write_wav
from evenvoice.io.corpora.listing import data_directory
from evenvoice.io.corpora.writing import TABLES, carried_tables, path_in, write_data_directory

_WRITERS = {".wav": write_wav, ".flac": write_flac}
_STALE_TABLES = ("segments", "feats.scp")  # In the output folder, these would describe audio that was there before.


def _check_rate(output_rate: str | None) -> None:
    low, high = RATE_RANGE
    if output_rate not in (None, "input") and not (output_rate.isdecimal() and low <= int(output_rate) <= high):
        raise ConfigError(f"--output-rate cannot be {output_rate!r:.40}. Give `input`, or {low} to {high} Hz.")


def _resampled(blocks: Iterable[Floats], rate: int, wanted: int, channels: int) -> Iterator[Floats]:
    if rate == wanted:
        yield from blocks
        return
    resampler = Resampler(rate, wanted, channels)
    yield from map(resampler.push, blocks)
    yield resampler.push(np.empty((0, channels), np.float32), last=True)


def normalize(source: Path, batch: Batch, output: Path, jobs: int, raw: bool, output_rate: str | None) -> None:
    _check_rate(output_rate)
    is_folder = batch.many or output.is_dir()
    ending = output.suffix.lower()
    if raw and (is_folder or ending in _WRITERS):
        raise DataError("--raw writes one recording with no header. Give one input, and -o - or -o NAME.raw.")
    if raw and batch.config.split:
        raise DataError("--raw would not say how many talkers --split has found. Leave one of them out.")
    if batch.many and (output == STANDARD or ending in _WRITERS or output.is_file()):
        raise DataError(f"{source} holds many recordings, and {output} would hold one. Name a folder.")
    if not (is_folder or raw) and ending and ending not in _WRITERS:
        raise DataError(f"The output is WAV or FLAC, so {output} would be misnamed. End it so, or give --raw.")
    write = write_wav if is_folder else _WRITERS.get(ending, write_wav)
    paths = {u.key: path_in(output, u.key, "wav") if is_folder else output for u in batch.utterances}
    tables = [output / name for name in TABLES] if batch.many else []
    batch.will_write([*paths.values(), *tables])
    stale = [output / name for name in _STALE_TABLES if batch.many and (output / name).exists()]
    if stale:
        raise DataError(f"{stale[0]} would not fit the new audio. Remove it, or name another folder.")
    folder = data_directory(source)
    carried = carried_tables(folder) if folder else {}

    def save(processed: Processed) -> None:
        rate = processed.rate if output_rate == "input" else int(output_rate or batch.config.output_rate)
        with audio_of(processed.frames, batch.config) as (channels, blocks), open_output(paths[processed.key]) as file:
            audio = _resampled(blocks, batch.config.output_rate, rate, channels)
            if raw:
                write_pcm(file, audio)
            else:
                write(file, rate, audio, channels)

    batch.run(save, "Normalizing", jobs)
    if batch.many:
        written = [replace(u, path=paths[u.key]) for u in batch.utterances if u.key in batch.done]
        write_data_directory(output, written, batch.durations(), carried)
    batch.finish(output)

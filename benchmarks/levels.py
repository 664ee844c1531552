"""Whether a recognizer minds a quiet recording, and gains if it is raised before it is sent, for docs/results.md.

About half an hour of one core. Errors are kept in build/, so name the systems to measure again, or `all`.
"""

import sys
from functools import partial

import numpy as np

from benchmarks.corpora import Condition
from benchmarks.counts import Counts, cell, measure_missing, rate
from benchmarks.listeners import Takes, count, label
from benchmarks.pages import publish, table
from benchmarks.signals import RATE, amplitude, quantized
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.recognizers.segmentation.pieces import Piece

_CONDITION = "w-noise-10"
_LEVELS_DB = (-20, -40, -60)  # Each speaker's RMS, in dBFS.
_RECOGNIZERS = ("Parakeet", "turbo", "wav2vec2", "Moonshine")
_AS_IT_COMES, _RAISED = "as it comes", "raised"


def _at_level(takes: Takes, level_db: float) -> Takes:
    gain = amplitude(level_db) / np.concatenate(takes).std()
    return [quantized(gain * take) for take in takes]


def _front_end(system: str, level_db: int, takes: Takes) -> Takes:
    processor = Processor(Config(audio=True))
    heard = [processor.process(take) for take in _at_level(takes, level_db)]
    pieces = [Piece(to_int16(frames.audio), frames.speech, RATE, 0) for frames in heard]
    return [(piece.raised() if system == _RAISED else piece.samples) / 32768 for piece in pieces]


def count_errors(system: str, row: str) -> Counts:
    level_db, recognizer = row.split()
    return count(Condition.named(_CONDITION), partial(_front_end, system, int(level_db)), recognizer)


def main() -> None:
    columns = [(_AS_IT_COMES, level_db) for level_db in _LEVELS_DB] + [(_RAISED, _LEVELS_DB[-1])]
    jobs = {each: [(system, f"{level_db} {each}") for system, level_db in columns] for each in _RECOGNIZERS}
    measure_missing(count_errors, [job for row in jobs.values() for job in row], sys.argv[1:])
    lines = [
        [label(each), *(f"{rate(*job).value:.1f}" for job in row[:-1]), cell(*row[-1], _AS_IT_COMES)]
        for each, row in jobs.items()
    ]
    header = ["recognizer", *(f"{level_db} dBFS" for level_db in _LEVELS_DB), "the last, raised"]
    publish("results.md", "levels", table(header, lines))


if __name__ == "__main__":
    main()

"""A recognizer's errors on a data directory, with and without evenvoice."""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import AudioError, DataError
from evenvoice.evaluation.mixing import add_noise, add_room
from evenvoice.evaluation.scoring import Estimate, grouped_error_rate, word_errors, words
from evenvoice.evaluation.trial import RATE, hear_audio, hear_normalized
from evenvoice.io.corpora.listing import Utterance, by_speaker
from evenvoice.io.corpora.reading import UtteranceReader
from evenvoice.recognizers.sphinx import SphinxSettings

_LONGEST_RUN = 100
"""Utterances. A speaker with more is cut into runs, each starting cold, to bound memory and share out the work."""


class Scene(NamedTuple):
    snr_db: float | None = None  # None for no added noise.
    room: bool = False


class Comparison(NamedTuple):
    snr_db: float | None
    room: bool
    words: int
    alone: Estimate
    with_evenvoice: Estimate
    change: Estimate


@dataclass(frozen=True)
class Trial:
    recognizer: SphinxSettings
    config: Config
    whole: bool  # Whether the front ends get each utterance whole, or live.
    noise: Floats | None
    room: Floats | None

    def run(self, job: tuple[int, list[Utterance], Scene]) -> tuple[list[tuple[int, int, int]], list[str]]:
        """Each readable utterance's words and its errors without and with evenvoice, and what could not be read."""
        index, utterances, (snr_db, in_the_room) = job
        said, takes, failures = [], [], []
        with UtteranceReader() as reader:
            for utterance in utterances:
                try:
                    rate, samples = reader.read_whole(utterance)
                except AudioError as error:
                    failures.append(f"{utterance.key}: {error}")
                else:
                    said.append(utterance.text or "")
                    takes.append(at_rate(samples, rate, RATE))
        if takes and self.room is not None and in_the_room:
            takes = add_room(takes, self.room)
        if takes and self.noise is not None and snr_db is not None:
            takes = add_noise(takes, self.noise, snr_db, index)
        alone = hear_audio(self.recognizer, takes, self.whole)
        heard = zip(said, alone, hear_normalized(self.recognizer, self.config, takes, self.whole), strict=True)
        return [(len(words(text)), word_errors(text, a), word_errors(text, b)) for text, a, b in heard], failures


def runs_of(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    return [
        group[at : at + _LONGEST_RUN] for group in by_speaker(utterances) for at in range(0, len(group), _LONGEST_RUN)
    ]


def compare(
    trial: Trial,
    runs: list[list[Utterance]],
    scenes: Sequence[Scene],
    jobs: int,
    advance: Callable[[], None],
    warn: Callable[[str], None],
) -> list[Comparison]:
    comparisons: list[Comparison] = []
    quiet = (signal.SIGINT, signal.SIG_IGN)  # The parent alone answers Ctrl-C.
    with multiprocessing.get_context("spawn").Pool(min(jobs, len(runs) * len(scenes)), signal.signal, quiet) as pool:
        results = pool.imap(trial.run, [(index, run, scene) for scene in scenes for index, run in enumerate(runs)])
        for scene in scenes:
            rows, speakers = [], []
            for run in runs:
                counts, failures = next(results)
                rows += counts
                speakers += [run[0].speaker] * len(counts)
                for failure in failures if not comparisons else []:
                    warn(failure)
                advance()
            if not rows:
                raise DataError("No recording could be read. Check the paths in wav.scp.")
            totals, alone, normalized = np.array(rows).T
            rates = (grouped_error_rate(errors, totals, speakers) for errors in (alone, normalized, normalized - alone))
            comparisons.append(Comparison(*scene, int(totals.sum()), *rates))
    return comparisons

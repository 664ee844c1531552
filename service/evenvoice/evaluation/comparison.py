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
from evenvoice.evaluation.mixing import add_noise
from evenvoice.evaluation.scoring import Estimate, grouped_error_rate, word_errors, words
from evenvoice.evaluation.trial import RATE, hear_audio, hear_normalized
from evenvoice.io.corpora.listing import Utterance, by_speaker
from evenvoice.io.corpora.reading import UtteranceReader
from evenvoice.recognizers.sphinx import SphinxSettings

_LONGEST_RUN = 100
"""Utterances. A speaker with more is cut into runs, each starting cold, to bound memory and share out the work."""


class Comparison(NamedTuple):
    snr_db: float | None  # None for the recordings as they are.
    words: int
    alone: Estimate
    with_evenvoice: Estimate
    change: Estimate


@dataclass(frozen=True)
class Trial:
    recognizer: SphinxSettings
    config: Config
    noise: Floats | None

    def run(self, job: tuple[int, list[Utterance], float | None]) -> tuple[list[tuple[int, int, int]], list[str]]:
        """Each readable utterance's words and its errors without and with evenvoice, and what could not be read."""
        index, utterances, snr_db = job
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
        if takes and self.noise is not None and snr_db is not None:
            takes = add_noise(takes, self.noise, snr_db, index)
        heard = zip(
            said, hear_audio(self.recognizer, takes), hear_normalized(self.recognizer, self.config, takes), strict=True
        )
        return [(len(words(text)), word_errors(text, a), word_errors(text, b)) for text, a, b in heard], failures


def runs_of(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    return [
        group[at : at + _LONGEST_RUN] for group in by_speaker(utterances) for at in range(0, len(group), _LONGEST_RUN)
    ]


def compare(
    trial: Trial,
    runs: list[list[Utterance]],
    snrs: Sequence[float | None],
    jobs: int,
    advance: Callable[[], None],
    warn: Callable[[str], None],
) -> list[Comparison]:
    comparisons: list[Comparison] = []
    quiet = (signal.SIGINT, signal.SIG_IGN)  # The parent alone answers Ctrl-C.
    with multiprocessing.get_context("spawn").Pool(min(jobs, len(runs) * len(snrs)), signal.signal, quiet) as pool:
        results = pool.imap(trial.run, [(index, run, snr_db) for snr_db in snrs for index, run in enumerate(runs)])
        for snr_db in snrs:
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
            comparisons.append(Comparison(snr_db, int(totals.sum()), *rates))
    return comparisons

"""A recognizer's errors on a data directory, with and without evenvoice."""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import AudioError, DataError, RecognizerError
from evenvoice.evaluation.mixing import add_noise, add_room
from evenvoice.evaluation.scoring import Estimate, grouped_error_rate, word_errors, words
from evenvoice.evaluation.trial import RATE, hear_audio, hear_normalized
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import Utterance, by_speaker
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

    def run(self, index: int, said: list[str], takes: list[Floats], scene: Scene) -> list[tuple[int, int, int]]:
        """Each of one speaker's utterances' words, and its errors without and with evenvoice."""
        snr_db, in_the_room = scene
        if self.room is not None and in_the_room:
            takes = add_room(takes, self.room)
        if self.noise is not None and snr_db is not None:
            takes = add_noise(takes, self.noise, snr_db, index)
        alone = hear_audio(self.recognizer, takes, self.whole)
        heard = zip(said, alone, hear_normalized(self.recognizer, self.config, takes, self.whole), strict=True)
        return [(len(words(text)), word_errors(text, a), word_errors(text, b)) for text, a, b in heard]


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
    results: list[Future[list[tuple[int, int, int]]]] = []
    speakers: list[str] = []
    quiet = (signal.SIGINT, signal.SIG_IGN)  # The parent alone answers Ctrl-C.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), signal.signal, quiet)
    try:
        with CorpusReader(utterance for run in runs for utterance in run) as reader:
            for index, run in enumerate(runs):
                said, takes = _read(reader, run, warn)
                speakers += [run[0].speaker] * len(takes)
                for scene in scenes if takes else []:
                    for result in results[-2 * jobs :][:-jobs]:  # So that little audio waits in memory.
                        result.result()
                    results.append(pool.submit(trial.run, index, said, takes, scene))
                    results[-1].add_done_callback(lambda _: advance())
        counts = [result.result() for result in results]
    except BrokenProcessPool:
        raise RecognizerError(
            "A process that runs PocketSphinx died. Check its language model and dictionary, and the free memory."
        ) from None
    finally:
        for child in multiprocessing.active_children():
            child.terminate()
        pool.shutdown(cancel_futures=True)
    if not counts:
        raise DataError("No recording could be read. Check the paths in wav.scp.")
    comparisons = []
    for n, scene in enumerate(scenes):
        totals, alone, normalized = np.concatenate(counts[n :: len(scenes)]).T
        rates = (grouped_error_rate(errors, totals, speakers) for errors in (alone, normalized, normalized - alone))
        comparisons.append(Comparison(*scene, int(totals.sum()), *rates))
    return comparisons


def _read(reader: CorpusReader, run: list[Utterance], warn: Callable[[str], None]) -> tuple[list[str], list[Floats]]:
    said, takes = [], []
    for utterance in run:
        try:
            rate, samples = reader.read_whole(utterance)
        except AudioError as error:
            warn(f"{utterance.key}: {error}")
        else:
            said.append(utterance.text or "")
            takes.append(at_rate(samples, rate, RATE))
    return said, takes

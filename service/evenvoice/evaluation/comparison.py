"""A recognizer's errors on a data directory, with and without evenvoice."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from evenvoice.config import Config, Target
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import AudioError, DataError, RecognizerError
from evenvoice.evaluation.mixing import add_noise, add_room
from evenvoice.evaluation.scoring import Estimate, grouped_error_rate, word_errors, words
from evenvoice.evaluation.trial import RATE, hear
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.recognizers.settings import RecognizerSettings

_LONGEST_RUN = 100
"""Utterances. A speaker with more is cut into runs, each starting cold, to bound memory and share out the work."""
_FEWEST_CHANGES = 6
"""Utterances. Fewer could all go one way by chance, which a bootstrap over them would not show."""


class Scene(NamedTuple):
    snr_db: float | None = None  # None for no added noise.
    room: bool = False


class Behind(NamedTuple):
    """How the recognizer does behind one config."""

    rate: Estimate
    change: Estimate  # From a baseline, on the same utterances.
    verdict: Literal["helps", "harms", "unclear"]


class Near(NamedTuple):
    """How the recognizer does with `focus=near`."""

    target: Target
    against_alone: Behind
    against_all: Behind  # The baseline is the same target with `focus=all`.


class Comparison(NamedTuple):
    scene: Scene
    words: int
    alone: Estimate
    targets: dict[Target, Behind]  # The baseline is the recognizer alone.
    near: Near | None  # If it was tried beside `focus=all`.

    @property
    def choice(self) -> Target | Literal["alone"] | None:
        """What to use, or None if the data cannot tell."""
        if helping := [target for target, behind in self.targets.items() if behind.verdict == "helps"]:
            return min(helping, key=lambda target: self.targets[target].rate.value)
        return "alone" if all(behind.verdict == "harms" for behind in self.targets.values()) else None

    @property
    def chooses_near(self) -> bool:
        """It can erase a voice that is wanted, so it must beat both the recognizer alone and `focus=all`."""
        if self.near is None or not self.near.against_alone.verdict == self.near.against_all.verdict == "helps":
            return False
        return all(self.near.against_all.rate.value < behind.rate.value for behind in self.targets.values())


@dataclass(frozen=True)
class Trial:
    recognizer: RecognizerSettings
    configs: Sequence[Config]  # One for each target.
    whole: bool  # Whether the front ends get each utterance whole, or live.
    english: bool
    noise: Floats | None
    room: Floats | None
    try_near: bool  # Whether the first target is also tried with `focus=near`.

    @property
    def tried(self) -> list[Config]:
        return [*self.configs, *[replace(self.configs[0], focus="near")] * self.try_near]

    def run(self, index: int, said: list[str], takes: list[Floats], scene: Scene) -> list[list[int]]:
        """Each of one speaker's utterances' words, its errors alone, and those behind each config that is tried."""
        snr_db, in_the_room = scene
        if self.room is not None and in_the_room:
            takes = add_room(takes, self.room)
        if self.noise is not None and snr_db is not None:
            takes = add_noise(takes, self.noise, snr_db, index)
        heard = [hear(self.recognizer, config, takes, self.whole) for config in (None, *self.tried)]
        return [
            [
                len(words(text, english=self.english)),
                *(word_errors(text, each, english=self.english) for each in guesses),
            ]
            for text, *guesses in zip(said, *heard, strict=True)
        ]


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
    results: list[Future[list[list[int]]]] = []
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
            "A process that scores died. Check any language model and dictionary, and the free memory."
        ) from None
    finally:
        for child in multiprocessing.active_children():
            child.terminate()
        if sys.version_info[:3] < (3, 11, 5):  # As on Debian 12, where the pool waits for ever to feed dead workers.
            pool._call_queue._reader.close()  # type: ignore[attr-defined]
        pool.shutdown(cancel_futures=True)
    if not counts:
        raise DataError("No recording could be read. Check the paths in wav.scp.")
    return [judge(trial, scene, np.concatenate(counts[n :: len(scenes)]), speakers) for n, scene in enumerate(scenes)]


def judge(trial: Trial, scene: Scene, counts: Floats, speakers: list[str]) -> Comparison:
    """`counts` has a row for each utterance, as `Trial.run` gives it."""
    totals, alone, *others = counts.T
    targets = {config.target: _behind(others[n], alone, totals, speakers) for n, config in enumerate(trial.configs)}
    near = None
    if trial.try_near:
        against = (_behind(others[-1], baseline, totals, speakers) for baseline in (alone, others[0]))
        near = Near(trial.configs[0].target, *against)
    return Comparison(scene, int(totals.sum()), grouped_error_rate(alone, totals, speakers), targets, near)


def _behind(errors: Floats, baseline: Floats, totals: Floats, speakers: list[str]) -> Behind:
    rate, change = (grouped_error_rate(each, totals, speakers) for each in (errors, errors - baseline))
    if np.count_nonzero(errors - baseline) < _FEWEST_CHANGES or change.low <= 0 <= change.high:
        return Behind(rate, change, "unclear")
    return Behind(rate, change, "helps" if change.high < 0 else "harms")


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

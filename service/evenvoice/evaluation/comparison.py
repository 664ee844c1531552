"""A recognizer's errors on a data directory, with and without evenvoice."""

import multiprocessing
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from evenvoice.config import Config, Target, first_microphone_only, target_of
from evenvoice.engine.compiled.records import Floats, Integers
from evenvoice.engine.front.survey.recording import mixed
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.errors import DataError, RecognizerError
from evenvoice.evaluation.mixing import add_noise, add_room
from evenvoice.evaluation.scoring import Estimate, grouped_error_rate, word_errors, words
from evenvoice.evaluation.trial import RATE, hear
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.recognizers.settings import RecognizerSettings

# A speaker with more utterances is cut into groups that each start cold, to bound memory and to share out the work.
_MAX_GROUP_UTTERANCES = 100
# If fewer utterances change, they could all go one way by chance, which a bootstrap over them would not show.
_MIN_CHANGED_UTTERANCES = 6


class Condition(NamedTuple):
    snr_db: float | None = None  # None for no added noise.
    room: bool = False


class Outcome(NamedTuple):
    """How the recognizer does behind one config."""

    rate: Estimate
    change: Estimate  # The paired difference from a baseline's error rate.
    verdict: Literal["helps", "harms", "unclear"]


class FocusOutcome(NamedTuple):
    """How the recognizer does with `focus=near`."""

    target: Target
    against_alone: Outcome
    against_all: Outcome  # The baseline is the same target with `focus=all`.


class LayoutOutcome(NamedTuple):
    """What a device's other channels are worth, behind the first target."""

    one_microphone: Outcome  # The baseline is the recognizer alone.
    against_one: Outcome  # With all the layout's channels. The baseline is evenvoice on the first microphone.


class Comparison(NamedTuple):
    condition: Condition
    words: int
    alone: Estimate
    targets: dict[Target, Outcome]  # The baseline is the recognizer alone.
    near: FocusOutcome | None  # None unless `focus=near` was tried beside `focus=all`.
    layout: LayoutOutcome | None = None

    @property
    def choice(self) -> Target | Literal["alone"] | None:
        """What to use, or None if the data cannot tell."""
        if helping := [target for target, outcome in self.targets.items() if outcome.verdict == "helps"]:
            return min(helping, key=lambda target: self.targets[target].rate.value)
        return "alone" if all(outcome.verdict == "harms" for outcome in self.targets.values()) else None

    @property
    def chooses_near(self) -> bool:
        """The near focus can erase a wanted voice, so it must beat both the recognizer alone and `focus=all`."""
        if self.near is None or not self.near.against_alone.verdict == self.near.against_all.verdict == "helps":
            return False
        return all(self.near.against_all.rate.value < outcome.rate.value for outcome in self.targets.values())


@dataclass(frozen=True)
class Trial:
    recognizer: RecognizerSettings
    configs: Sequence[Config]  # One for each target.
    whole: bool  # Whether the front ends get each utterance whole, or live.
    english: bool  # Whether the texts are normalized by the rules for English before they are scored.
    noise: Floats | None
    room: Floats | None
    try_near: bool  # Whether the first target is also tried with `focus=near`.

    @property
    def tried(self) -> list[Config]:
        first = self.configs[0]
        configs = list(self.configs)
        if self.has_device:
            configs.append(replace(first, layout=first_microphone_only(first.layout)))
        if self.try_near:
            configs.append(replace(first, focus="near"))
        return configs

    @property
    def layout(self) -> str | None:
        return self.configs[0].layout

    @property
    def has_device(self) -> bool:
        """Whether the layout uses more channels than its first microphone."""
        return self.layout != first_microphone_only(self.layout)

    def count_errors(
        self, index: int, references: list[str], waveforms: list[Floats], condition: Condition
    ) -> list[list[int]]:
        """A row for each utterance of a group: its word count, its errors alone, and its errors behind each config."""
        snr_db, in_the_room = condition
        first = (self.layout or "").find("M")
        alone = [mixed(x, RATE) if x.ndim == 1 or first < 0 else np.ascontiguousarray(x[:, first]) for x in waveforms]
        if self.room is not None and in_the_room:
            waveforms = alone = add_room(alone, self.room)
        if self.noise is not None and snr_db is not None:
            waveforms = alone = add_noise(alone, self.noise, snr_db, index)
        outputs = [
            hear(self.recognizer, each, waveforms if each else alone, self.whole) for each in (None, *self.tried)
        ]
        count = partial(words, english=self.english)
        errors = partial(word_errors, english=self.english)
        return [
            [len(count(reference)), *(errors(reference, hypothesis) for hypothesis in hypotheses)]
            for reference, *hypotheses in zip(references, *outputs, strict=True)
        ]


def groups_of(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    size = _MAX_GROUP_UTTERANCES
    return [group[at : at + size] for group in by_speaker(utterances) for at in range(0, len(group), size)]


def compare(
    trial: Trial,
    groups: list[list[Utterance]],
    conditions: Sequence[Condition],
    jobs: int,
    advance: Callable[[], None],
    warn: Callable[[str], None],
) -> list[Comparison]:
    results: list[Future[list[list[int]]]] = []
    speakers: list[str] = []
    ignore_interrupts = (signal.SIGINT, signal.SIG_IGN)  # The parent alone answers Ctrl-C.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), signal.signal, ignore_interrupts)
    try:
        with CorpusReader(
            (utterance for group in groups for utterance in group), InputOptions(layout=trial.layout)
        ) as reader:
            for index, group in enumerate(groups):
                references, waveforms = [], []
                for utterance, rate, samples in reader.read_each(group, warn):
                    references.append(utterance.text or "")
                    waveforms.append(at_rate(samples, rate, RATE))
                speakers += [group[0].speaker] * len(waveforms)
                if not waveforms:
                    continue
                for condition in conditions:
                    # Wait for all but the last `jobs` tasks, so that little audio is queued in memory.
                    for result in results[-2 * jobs :][:-jobs]:
                        result.result()
                    results.append(pool.submit(trial.count_errors, index, references, waveforms, condition))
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
    return [
        judge(trial, condition, np.concatenate(counts[n :: len(conditions)]), speakers)
        for n, condition in enumerate(conditions)
    ]


def judge(trial: Trial, condition: Condition, counts: Integers, speakers: list[str]) -> Comparison:
    """`counts` has a row for each utterance, as `Trial.count_errors` gives it."""
    totals, alone, *others = counts.T
    targets = {target_of(each): _outcome(others[n], alone, totals, speakers) for n, each in enumerate(trial.configs)}
    near = None
    if trial.try_near:
        against = (_outcome(others[-1], baseline, totals, speakers) for baseline in (alone, others[0]))
        near = FocusOutcome(target_of(trial.configs[0]), *against)
    layout = None
    if trial.has_device:
        one = others[len(trial.configs)]
        layout = LayoutOutcome(_outcome(one, alone, totals, speakers), _outcome(others[0], one, totals, speakers))
    return Comparison(condition, int(totals.sum()), grouped_error_rate(alone, totals, speakers), targets, near, layout)


def _outcome(errors: Integers, baseline: Integers, totals: Integers, speakers: list[str]) -> Outcome:
    rate = grouped_error_rate(errors, totals, speakers)
    change = grouped_error_rate(errors - baseline, totals, speakers)
    if np.count_nonzero(errors - baseline) < _MIN_CHANGED_UTTERANCES or change.low <= 0 <= change.high:
        return Outcome(rate, change, "unclear")
    return Outcome(rate, change, "helps" if change.high < 0 else "harms")

"""Read each talker's signal: a place's from the ring that the device writes, and a track's from the history."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from evenvoice.engine.compiled.records import Floats, boxed, point
from evenvoice.engine.front.frame import MOST_PLACES, TALKER_LAG
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.front.survey.findings import Findings, Plan
from evenvoice.engine.front.timeline import Timeline

READ_HOPS = 2  # The signals are read in multiples of this many hops, since each read has a cost in Python.


class Stretch(NamedTuple):
    """Some samples, throughout which the same talkers have a turn."""

    start: int  # Samples into the utterance, at the preset's rate.
    signals: dict[Hashable, Floats]  # A key stands for one place or track, for as long as that is known.


def _key_of(number: int, plan: Plan) -> Hashable:
    """A track's key is its channel. So is the first place's, which thus goes on from the lone microphone's talker."""
    if number == 1 or plan.are_tracks:
        return plan.microphones[number - 1]
    return plan.microphones, number


class TalkerSignals:
    """The signals are all `TALKER_LAG` hops late. That also gives the survey time to find what a channel is."""

    def __init__(self, timeline: Timeline, history: Floats, rate: int) -> None:
        self._given = boxed(timeline)["given"].data  # Quicker to read than the record.
        self._history = history
        self._hop = HOP * rate // RATE
        self._rings = np.zeros((MOST_PLACES, history.shape[1]), np.float32)
        self._turns = np.zeros((history.shape[1] // self._hop, MOST_PLACES), np.float32)
        point(timeline.talkers, self._rings)
        point(timeline.turns, self._turns)
        self._origin = 0  # The position of the utterance's first sample.
        self._read = 0  # The position of the next sample to read.

    def take(self, findings: Findings, plan: Plan, last: bool) -> list[Stretch]:
        """The stretches that are new. `last` says that the utterance has just been drained."""
        end = self._given[0]
        if not last:
            end -= TALKER_LAG * self._hop + end % (READ_HOPS * self._hop)
        stretches = []
        while self._read < end:
            first = self._read % self._history.shape[1]
            span = slice(first, min(first + end - self._read, self._history.shape[1]))
            signals: dict[Hashable, Floats] = {}
            if plan.microphones:
                span, signals = self._places(span, plan)
            if any(plan.weights):
                self._add_tracks(signals, span, findings, plan)
            stretches.append(Stretch(self._read - self._origin, signals))
            self._read += span.stop - span.start
        if last:
            self._origin = self._read
        return stretches

    def _places(self, span: slice, plan: Plan) -> tuple[slice, dict[Hashable, Floats]]:
        """The part of `span` before the turns next change, and the places' signals in it."""
        hop = span.start // self._hop
        numbers, *later = self._turns[hop : -(-span.stop // self._hop)].tolist()
        unchanged = next((n for n, row in enumerate(later) if row != numbers), len(later))
        span = slice(span.start, min(span.stop, (hop + 1 + unchanged) * self._hop))
        signals: dict[Hashable, Floats] = {}
        for slot, number in enumerate(map(int, numbers)):
            if number:
                key = _key_of(number, plan)
                samples = self._rings[slot, span]
                signals[key] = samples + signals[key] if key in signals else samples
        return span, signals

    def _add_tracks(self, signals: dict[Hashable, Floats], span: slice, findings: Findings, plan: Plan) -> None:
        """Add each track with a voice. The others join the first talker, so that a voice that is missed is not lost."""
        weights = np.array(plan.weights, np.float32)
        for track in map(list, findings.tracks):
            if track[0] not in plan.microphones:
                signals[track[0]] = (np.sign(weights[track]) / len(track)) @ self._history[track, span]
            weights[track] = 0
        if signals and weights.any():
            first = next(iter(signals))
            signals[first] = signals[first] + weights @ self._history[:, span]

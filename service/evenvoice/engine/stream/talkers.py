"""A processor of one signal for each talker, and the labels by which they are known."""

from collections.abc import Hashable, Iterator
from itertools import count, product
from string import ascii_uppercase

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, copied
from evenvoice.engine.front.frame import MOST_PLACES, TALKER_LAG
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.front.talkers import READ_HOPS, Stretch
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.mono import MonoProcessor
from evenvoice.engine.outputs.deltas import DeltasAndStats
from evenvoice.engine.stream.frames import LIKELY, NOTHING, Frames, Turn, joined_turns
from evenvoice.presets import Seconds

TALKER_DELAY: Seconds = (TALKER_LAG + READ_HOPS) * HOP / RATE  # After the mono signal, at most.


def _labels() -> Iterator[str]:
    return ("".join(letters) for length in count(1) for letters in product(ascii_uppercase, repeat=length))


class _Talker:
    """Each turn is an utterance of its processor's, so the gaps between turns cost nothing and teach nothing."""

    def __init__(self, label: str, config: Config, model: Model, learned: Learned) -> None:
        self.label = label
        self.has_spoken = False
        self.start: Seconds = 0  # Of the latest turn.
        self._mono = MonoProcessor(config, model, learned)
        self._deltas = DeltasAndStats(config.deltas, config.dim // (1 + config.deltas)) if config.deltas else None

    def push(self, samples: Floats, last: bool) -> Turn:
        features, stats, audio, _ = self._mono.push(samples, last)
        if self._deltas:
            features, stats = self._deltas.push(features, stats, last)
        if last:
            self._mono.begin()
        self.has_spoken = self.has_spoken or bool((stats[1] > LIKELY).any())
        frames = Frames(features, stats[0], stats[1], stats[2], audio, stats[3], NOTHING, NOTHING)
        return Turn(self.label, self.start, frames, last)


class Talkers:
    def __init__(self, config: Config, model: Model, learned: Learned) -> None:
        self._config = config
        self._model = model
        self.start_from(learned)
        self._open: dict[Hashable, _Talker] = {}
        self._resting: dict[Hashable, _Talker] = {}  # The one who has been silent longest comes first.

    def start_from(self, learned: Learned) -> None:
        """Each new talker begins with this. Call it at fixed times of the audio, so that the cutting cannot matter."""
        self._learned = copied(learned)

    def push(self, stretches: list[Stretch], last: bool) -> tuple[Turn, ...]:
        turns = []
        for start, signals in stretches:
            turns += [self._end_turn(key) for key in list(self._open) if key not in signals]
            for key, samples in signals.items():
                if key not in self._open:
                    self._open[key] = self._resting.pop(key) if key in self._resting else self._new_talker()
                    self._open[key].start = start / self._config.output_rate
                turns.append(self._open[key].push(samples, False))
        if last:
            turns += [self._end_turn(key) for key in list(self._open)]
        return joined_turns(turns) if len(turns) > 1 else tuple(turns)

    def _end_turn(self, key: Hashable) -> Turn:
        """One who has never spoken gives their label back."""
        talker = self._open.pop(key)
        turn = talker.push(NOTHING, True)
        if talker.has_spoken:
            self._resting[key] = talker
        return turn

    def _new_talker(self) -> _Talker:
        """Labels are few, since each can be a file's channel. The next is that of a place that has long been silent."""
        if self._resting and len(self._open) + len(self._resting) >= MOST_PLACES:
            del self._resting[next(iter(self._resting))]
        taken = {talker.label for talker in (*self._open.values(), *self._resting.values())}
        label = next(label for label in _labels() if label not in taken)
        return _Talker(label, self._config, self._model, copied(self._learned))

"""A processor of one signal for each talker, and the labels by which they are known."""

from collections.abc import Hashable, Iterator
from itertools import count, product
from string import ascii_uppercase

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, allocate, copied
from evenvoice.engine.enhance.profiles import Voices
from evenvoice.engine.front.frame import MOST_PLACES, TALKER_LAG
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.front.talkers import READ_HOPS, Stretch
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.mono import MonoProcessor
from evenvoice.engine.stream.assembly import FrameAssembler
from evenvoice.engine.stream.frames import NOTHING, Turn, joined_turns
from evenvoice.presets import LIKELY, Seconds

TALKER_DELAY: Seconds = (TALKER_LAG + READ_HOPS) * HOP / RATE  # The most by which turns follow the mono signal.


def _labels() -> Iterator[str]:
    """A to Z, and then AA, AB and so on."""
    return ("".join(letters) for length in count(1) for letters in product(ascii_uppercase, repeat=length))


class _Talker:
    """Its processor takes each turn as an utterance, so the gaps between turns cost nothing and teach nothing."""

    def __init__(self, label: str, config: Config, model: Model, learned: Learned) -> None:
        self.label = label
        self.has_spoken = False
        self.start: Seconds = 0  # Of the latest turn.
        self.learned = learned
        self._mono = MonoProcessor(config, model, learned)
        self._assembler = FrameAssembler(config)

    def begin_turn(self, start: Seconds, dereverberated: bool) -> None:
        self.start = start
        self._mono.expect_dereverberated(dereverberated)

    def push(self, samples: Floats, last: bool) -> Turn:
        frames = self._assembler.assemble(self._mono.push(samples, last), last)
        if last:
            self._mono.begin()
        self.has_spoken = self.has_spoken or bool((frames.speech > LIKELY).any())
        return Turn(self.label, self.start, frames, last)


class Talkers:
    """Turns the front's signal for each place or track into a labelled talker's `Turn`."""

    def __init__(self, config: Config, model: Model, learned: Learned) -> None:
        self._config = config
        self._model = model
        self.start_from(learned)
        self._open: dict[Hashable, _Talker] = {}  # Those who have a turn, by the front's key for their signal.
        self._resting: dict[Hashable, _Talker] = {}  # The one who has been silent longest comes first.

    def start_from(self, learned: Learned) -> None:
        """New talkers begin from a copy of this. Call it at fixed times of the audio, whatever the pushes' sizes."""
        self._learned = copied(learned)

    def forget_voices(self) -> None:
        """Clear the focus's profiles, in each talker's processor and in those to come."""
        for learned in self._learned, *(talker.learned for talker in (self._open | self._resting).values()):
            learned.focus = allocate(Voices)

    def push(self, stretches: list[Stretch], dereverberated: bool, last: bool) -> tuple[Turn, ...]:
        turns = []
        for start, signals in stretches:
            turns += [self._end_turn(key) for key in list(self._open) if key not in signals]
            for key, samples in signals.items():
                if key not in self._open:
                    self._open[key] = self._resting.pop(key) if key in self._resting else self._new_talker()
                    self._open[key].begin_turn(start / self._config.output_rate, dereverberated)
                turns.append(self._open[key].push(samples, False))
        if last:
            turns += [self._end_turn(key) for key in list(self._open)]
        return joined_turns(turns)

    def _end_turn(self, key: Hashable) -> Turn:
        """A talker in whose signal no speech was ever found is dropped, which frees their label."""
        talker = self._open.pop(key)
        turn = talker.push(NOTHING, True)
        if talker.has_spoken:
            self._resting[key] = talker
        return turn

    def _new_talker(self) -> _Talker:
        """Each label can be a file's channel, so at `MOST_PLACES` the longest silent talker gives theirs up."""
        if self._resting and len(self._open) + len(self._resting) >= MOST_PLACES:
            del self._resting[next(iter(self._resting))]
        taken = {talker.label for talker in (*self._open.values(), *self._resting.values())}
        label = next(label for label in _labels() if label not in taken)
        return _Talker(label, self._config, self._model, copied(self._learned))

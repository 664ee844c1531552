"""Whom `focus="near"` keeps and whom it drops, in the turns that are hardest to tell apart, for docs/results.md.

In each case someone talks for 15 s from near the microphone, and then something else happens. About a minute.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import scipy.signal

from benchmarks.corpora import RATE, Condition, bystanders, positions
from benchmarks.pages import publish, table
from evenvoice import Config, Processor
from evenvoice.evaluation.mixing import add_room

_HOP = RATE // 100
_LEVEL = 0.05  # Of the first talker.
_FLOOR = 2e-4  # The level of the microphone's hiss, 48 dB under that.


@cache
def _talkers() -> list[np.ndarray]:
    return [np.concatenate(takes) for _, takes in Condition.named("w-clean").speakers()]


def _placed(voice: np.ndarray, start: float, seconds: float, response: np.ndarray, decibels: float) -> np.ndarray:
    heard = add_room([np.resize(np.roll(voice, -int(start * RATE)), int(seconds * RATE))], response)[0]
    return heard * (_LEVEL * 10 ** (decibels / 20) / voice.std())


def _facing_away(response: np.ndarray) -> np.ndarray:
    """The direct sound loses 6 dB against the reverberation, and the head shadows the treble."""
    weaker = response * np.where(np.arange(len(response)) == np.abs(response).argmax(), 0.5, 1)
    return scipy.signal.lfilter([0.5], [1, -0.5], weaker)


def _cases(index: int) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each case's turns after the talker's first. The last one is judged."""
    talker, second = _talkers()[index], _talkers()[(index + 3) % len(_talkers())]
    other, (near, far) = bystanders()[index % len(bystanders())], positions(index)
    minute, again = _placed(other, index, 60, far, -12), _placed(talker, 15, 8, near, 0)
    yield "a minute of bystander, 12 dB weaker", [minute]
    yield "the same, after three minutes of silence", [np.zeros(180 * RATE), minute]
    yield "a bystander as near, 15 dB weaker", [_placed(other, index, 20, near, -15)]
    yield "the talker, after that minute of bystander", [minute, again]
    yield "the talker, 10 dB weaker", [again / 10**0.5]
    yield "the talker, turned away and 10 dB weaker", [_placed(talker, 15, 8, _facing_away(near), -10)]
    yield "a second person, as near", [_placed(second, 0, 8, near, 0)]
    yield "a second person, as near and 5 dB weaker", [_placed(second, 0, 8, near, -5)]
    yield "the bystander, who steps up", [minute[: 15 * RATE], _placed(other, 30, 8, near, 0)]


def speech_kept(turns: list[np.ndarray]) -> tuple[int, int]:
    """The frames of the last turn that count as speech with `focus="near"`, and with `focus="all"`."""
    x = np.concatenate(turns)
    x = x + _FLOOR * np.random.default_rng(0).standard_normal(len(x))
    found = (Processor(Config(focus=focus)).process(x).speech[-len(turns[-1]) // _HOP :] for focus in ("near", "all"))
    near, every = (int(np.sum(speech > 0.5)) for speech in found)
    return near, every


def shares(speakers: range, wanted: Callable[[str], bool] = bool) -> dict[str, np.ndarray]:
    """For each case, each speaker's percentage of speech frames that are kept."""
    found: dict[str, list[float]] = {}
    for index in speakers:
        first = _placed(_talkers()[index], 0, 15, positions(index)[0], 0)
        for name, turns in _cases(index):
            if wanted(name):
                near, every = speech_kept([first, *turns])
                found.setdefault(name, []).append(100 * near / every)
    return {name: np.array(values) for name, values in found.items()}


def main() -> None:
    rows = [
        [name, f"{kept.mean():.1f}", f"{kept.min():.1f} to {kept.max():.1f}"]
        for name, kept in shares(range(len(_talkers()))).items()
    ]
    publish("results.md", "turns", table(["who speaks next", "kept, %", "the ten talkers' range"], rows))


if __name__ == "__main__":
    main()

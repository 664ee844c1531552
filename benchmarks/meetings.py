"""Scenes with several talkers, whose words are all wanted. Each of ten casts has its own voices, room and noise."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import soundfile

from benchmarks.corpora import Condition, noises, positions
from benchmarks.devices import DIFFUSE_FROM
from benchmarks.signals import LEVEL, RATE, amplitude, at_level, delayed, heard_at, hiss, looped

_ROUNDS = 3
_LONGEST = 9 * RATE  # Samples in a sentence.
_MARGIN = RATE // 2  # Before and after each round.
_PAUSE = RATE * 7 // 10  # Between two sentences that do not overlap.


class Sentence(NamedTuple):
    talker: int
    text: str
    span: slice


class Round(NamedTuple):
    """A sentence from each talker. A recognizer hears a round at a time."""

    span: slice
    sentences: list[Sentence]


class Meeting(NamedTuple):
    samples: np.ndarray  # (samples, channels)
    rounds: list[Round]


@cache
def _voices() -> list[list[tuple[str, np.ndarray]]]:
    return [
        [(utterance.text, take) for utterance, take in zip(*speaker, strict=True) if len(take) < _LONGEST]
        for speaker in Condition.named("w-clean").speakers()
    ]


def conversation(cast: int, talkers: int, overlap: float) -> tuple[np.ndarray, list[Round]]:
    """A dry track for each talker. A sentence begins that share of the way back into the last, and the order turns."""
    takes, rounds = [], []
    end = 0
    for number in range(_ROUNDS):
        first = end
        at = first + _MARGIN
        sentences = []
        for talker in np.roll(range(talkers), number).tolist():
            own = _voices()[(cast + 3 * talker) % len(_voices())]
            text, take = own[-1 - number % len(own)]
            sentences.append(Sentence(talker, text, slice(at, at + len(take))))
            takes.append(at_level(take, LEVEL))
            end = max(end, at + len(take) + _MARGIN)
            at += round(len(take) * (1 - overlap)) if overlap else len(take) + _PAUSE
        rounds.append(Round(slice(first, end), sentences))
    tracks = np.zeros((talkers, end))
    for sentence, take in zip((each for one in rounds for each in one.sentences), takes, strict=True):
        tracks[sentence.talker, sentence.span] = take
    return tracks, rounds


def seats(cast: int, microphones: int = 4) -> list[np.ndarray]:
    """The responses from two far places and two near ones, at a circle in either of two rooms, or at a line."""
    paths = (noises("arrays-dev") + noises("lines-dev"))[4 * (cast % 3) :][:4]
    return [soundfile.read(path)[0][:, cast % 2 :: 2][:, :microphones] for path in paths]


def _through(dry: np.ndarray, responses: np.ndarray, db: float = 0, late_ms: int = 0) -> np.ndarray:
    late = delayed(dry, late_ms / 1000)
    return at_level(heard_at(late, responses), dry.std() * amplitude(db))


def surroundings(cast: int, places: Sequence[np.ndarray], length: int, db: float, name: str = "") -> np.ndarray:
    """Noise from all sides: one of the home's, or the one outdoors of that name."""
    paths = [path for path in noises() if path.stem == name] or noises("home")
    noise = soundfile.read(paths[cast // 3 % len(paths)])[0]
    sides = [looped(noise, length, -RATE * (cast + 2 * n)) for n in range(len(places))]
    around = sum(heard_at(side, place[DIFFUSE_FROM:]) for side, place in zip(sides, places, strict=True))
    return at_level(around, LEVEL * amplitude(db)) + hiss(cast, around.shape)


def table(
    cast: int,
    levels_db: Sequence[float] = (0, -4),
    overlap: float = 0.5,
    order: Sequence[int] = range(4),
    microphones: int = 4,
    noise_db: float = -20,
    noise: str = "",
) -> Meeting:
    tracks, rounds = conversation(cast, len(levels_db), overlap)
    places = seats(cast, microphones)
    voices = sum(_through(track, places[seat], db) for track, seat, db in zip(tracks, order, levels_db, strict=False))
    return Meeting(voices + surroundings(cast, places, len(voices), noise_db, noise), rounds)


def mover(cast: int) -> Meeting:
    """One talker, who has another seat for each sentence."""
    (track,), rounds = conversation(cast, 1, 0)
    places = seats(cast)
    voice = np.concatenate([_through(track[one.span], place) for one, place in zip(rounds, places, strict=False)])
    return Meeting(voice + surroundings(cast, places, len(voice), -15), rounds)


def call(cast: int) -> Meeting:
    tracks, rounds = conversation(cast, 2, 0.5)
    return Meeting(tracks.T * [1, 0.5] + hiss(cast, tracks.T.shape) / 3, rounds)


def lapels(cast: int) -> Meeting:
    """Each microphone has the other talker 10 dB weaker, from across the room."""
    tracks, rounds = conversation(cast, 2, 0.5)
    own = [_through(tracks[n], positions(cast + n)[0]) for n in (0, 1)]
    other = [_through(tracks[1 - n], positions(cast + 2 + n)[1], -10, 4) for n in (0, 1)]
    return Meeting(np.add(own, other).T + hiss(cast, tracks.T.shape), rounds)


def laptop(cast: int) -> Meeting:
    """A microphone and the remote side, which it also hears from the loudspeaker."""
    (local, remote), rounds = conversation(cast, 2, 0.5)
    heard = _through(local, positions(cast)[0]) + _through(remote, positions(cast + 1)[0], -3, 100)
    return Meeting(np.column_stack([heard + hiss(cast, len(heard)), remote]), rounds)


MEETINGS: dict[str, Callable[[int], Meeting]] = {
    "two at an array": table,
    "the same, in noise at 8 dB": partial(table, noise_db=-8),
    "the same, at two microphones": partial(table, microphones=2),
    "three at an array": partial(table, levels_db=(0, -4, 2), overlap=0.3),
    "two lapel microphones": lapels,
    "a laptop and its loudspeaker": laptop,
    "a call": call,
    "two in turn, 20 dB apart": partial(table, levels_db=(6, -14), overlap=0, order=(3, 0), noise_db=-30),
    "one who changes seats": mover,
}

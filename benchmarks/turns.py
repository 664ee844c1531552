"""Whom `focus="near"` keeps and whom it drops, in the conversations that are hardest for it, for docs/results.md.

About two minutes.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.signal

from benchmarks.corpora import Condition, bystanders, positions
from benchmarks.devices import array_places
from benchmarks.pages import publish, table
from benchmarks.signals import RATE, amplitude, looped, whole_frames
from evenvoice import Config, Processor

_KEPT = 99  # Percent. A conversation that keeps so much needs no row.
_HOP = RATE // 100
_LEVEL = 0.03  # Of speech at 0 dB.
_HISS_DB = -44
_PAUSE = 0.6  # Seconds after each turn.
_PAUSE_DB = -24  # Under a turn's peak. Such a frame is not judged, since only the television may be heard in it.
OFF = -np.inf


class Turn(NamedTuple):
    who: str  # "user", "other", "television" or "nobody".
    place: str  # "near", "away" (near, but facing away), "far" or "dry".
    db: float
    seconds: float
    television_db: float = OFF  # It talks from afar through the turn and the pause after it.
    early: float = 0  # Seconds by which the turn breaks into the last.


_ALONE = Turn("user", "near", 0, 10)
_BY_TELEVISION = Turn("user", "near", 0, 12, -12)
_MINUTE = Turn("nobody", "near", 0, 60, -12)
_FAR = Turn("user", "far", -10, 8)
# The last turn of each is judged.
WANTED = {
    "the user, after a device's loud reply": [Turn("other", "dry", 14, 0.8), Turn("user", "far", 0, 4)] * 2,
    "the user, who breaks into a greeting": [Turn("other", "dry", 10, 7), Turn("user", "near", 0, 8, early=2)],
    "the user, after a loud interruption": [_ALONE, Turn("other", "near", 16, 2), _ALONE],
    "the user, after raising their voice": [_ALONE, Turn("user", "near", 18, 3), _ALONE],
    "the user, turned away and 10 dB weaker": [_ALONE, Turn("user", "away", -10, 8)],
    "a second person, far and 12 dB weaker": [_ALONE, Turn("other", "far", -12, 8)],
    "the user, after a minute of television": [_BY_TELEVISION, _MINUTE, _BY_TELEVISION],
    "the user, on the speakerphone by a television": [_BY_TELEVISION, Turn("user", "far", -6, 8, -18)],
    "the user, by a television, after the gain drops 15 dB": [_BY_TELEVISION, Turn("user", "near", -15, 8, -27)],
    "the user, far and weak, 6 s after the television is off": [_BY_TELEVISION, Turn("nobody", "near", 0, 6), _FAR],
    "a second person, 4 dB weaker, by a television": [_BY_TELEVISION, Turn("other", "near", -4, 8, -14)],
    "the user, after a louder voice has talked over them": [
        Turn("other", "near", 8, 9),
        Turn("user", "near", 0, 7, early=7),
        _ALONE,
    ],
    "the user, after a loud voice across the room has": [
        Turn("other", "far", 8, 9),
        Turn("user", "near", 0, 7, early=7),
        _ALONE,
    ],
    "the bystander, who steps up": [_BY_TELEVISION, Turn("television", "near", 0, 8)],
}
# Only the voice differs from the television's here, and the network seldom tells that.
UNSOLVED = {"the user, far and weak, as soon as the television is off": [_BY_TELEVISION, _FAR]}
UNWANTED = {
    "a minute of a television that talked under the user": [_BY_TELEVISION, _MINUTE],
}


@cache
def talkers() -> list[np.ndarray]:
    return [np.concatenate(takes) for _, takes in Condition.named("w-clean").speakers()]


def places_in_room(index: int) -> dict[str, np.ndarray]:
    """Impulse responses. Facing away takes 6 dB from the direct sound, and the head shadows the treble."""
    near, far = positions(index)
    away = scipy.signal.lfilter([0.5], [1, -0.5], near * np.where(np.arange(len(near)) == near.argmax(), 0.5, 1))
    places = {"near": near, "away": away, "far": far, "television": far, "dry": np.ones(1)}
    return {name: response[:, None] for name, response in places.items()}


def places_at_array(index: int) -> dict[str, np.ndarray]:
    """The same for four microphones. The television is at a far place of its own."""
    far, television, near, away = array_places(index, 4)
    return {"near": near, "away": away, "far": far, "television": television, "dry": away[:160]}


def recording(turns: Sequence[Turn], index: int, places: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(samples, microphones) of a conversation with that talker, and the frames in which its last turn is heard."""
    voices = {
        "user": talkers()[index],
        "other": talkers()[(index + 4) % len(talkers())],
        "television": bystanders()[index % len(bystanders())],
    }
    heard = np.zeros((round(RATE * sum(turn.seconds + _PAUSE for turn in turns)), places["near"].shape[1]))
    start = end = 0

    def add(who: str, place: str, db: float, length: int) -> np.ndarray:
        sound = np.ones((length, 1))
        if who in voices and db > OFF:
            said = looped(voices[who], length, start + index * RATE)
            sound = scipy.signal.fftconvolve(said[:, None], places[place], axes=0)[: len(heard) - start]
            heard[start : start + len(sound)] += sound * (_LEVEL * amplitude(db) / sound[:length, 0].std())
        return sound[:length, 0]

    for turn in turns:
        if end:
            gap = -turn.early if turn.early else _PAUSE
            start = end + round(RATE * gap)
        end = start + round(RATE * turn.seconds)
        last = add(turn.who, turn.place, turn.db, end - start)
        add("television", "television", turn.television_db, end - start + round(RATE * _PAUSE))
    hiss = np.random.default_rng(index).normal(0, _LEVEL * amplitude(_HISS_DB), heard.shape)
    levels = np.sqrt(np.mean(whole_frames(last, _HOP) ** 2, axis=1))
    judged = start // _HOP + np.flatnonzero(levels > levels.max() * amplitude(_PAUSE_DB))
    return (heard + hiss).clip(-1, 1), judged


def kept(x: np.ndarray, judged: np.ndarray, **fields: Any) -> float:
    """Of the `judged` frames that are speech with `focus="all"`, the percentage that are with `focus="near"`."""
    near, every = (Processor(Config(focus=f, **fields)).process(x).speech[judged] > 0.5 for f in ("near", "all"))
    return float(100 * np.mean(near[every]))


def shares(turns: Sequence[Turn], speakers: range, places: Callable[[int], dict] = places_in_room) -> np.ndarray:
    recordings = (recording(turns, index, places(index)) for index in speakers)
    return np.array([kept(x, judged, layout="M" * x.shape[1]) for x, judged in recordings])


def main() -> None:
    rows = []
    for name, turns in (WANTED | UNSOLVED | UNWANTED).items():
        found = [shares(turns, range(len(talkers())), places) for places in (places_in_room, places_at_array)]
        if min(round(each.mean()) for each in found) < _KEPT:
            rows.append([name, *(f"{each.mean():.1f} ({each.min():.0f} to {each.max():.0f})" for each in found)])
    others = f"In {len(WANTED | UNSOLVED | UNWANTED) - len(rows)} other conversations, {_KEPT}% or more is kept."
    publish("results.md", "turns", f"{table(['who speaks', 'one microphone', 'an array'], rows)}\n\n{others}")


if __name__ == "__main__":
    main()

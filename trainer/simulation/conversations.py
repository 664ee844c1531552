"""The script of a conversation: who speaks when, from where and how loudly. `bystanders.py` turns it into sound."""

from collections.abc import Sequence
from typing import NamedTuple

from numpy.random import Generator

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import Seconds
from evenvoice.training.simulation.signals import log_uniform
from evenvoice.training.simulation.simulator import WIDE, quietest

NEAR_DRR_DB = 6.0  # A voice with a higher direct-to-reverberant ratio is never a bystander's.
_FAR = 0.45  # Share of the seats.
_SEAT_COUNTS = {1: 0.2, 2: 0.35, 3: 0.25, 4: 0.2}
_SEAT_RANGE_DB = (-20.0, 12.0)  # Of a later seat's level over the first's.
_MOVING_ON = 0.55  # Share of the turns after which the seat is drawn anew.
_RAISED = 0.06  # Share of the turns that are in a raised voice.
_BREAKING_IN = 0.35  # Share of the changes of speaker at which the two overlap.
_LONGEST_TURN: Seconds = 9
_LONGEST_BREAK_IN: Seconds = 2.5  # For a far voice. One that went on for longer could not be told from a bystander's.


class Seat(NamedTuple):
    """A person in one place. Someone who moves, turns away or changes to a speakerphone takes another seat."""

    speaker: int
    level_db: float
    drr_db: float


class Turn(NamedTuple):
    seat: int
    hops: slice
    raised_db: float


def draw_drr_db(rng: Generator, far: float = _FAR, lowest: float = -16) -> float:
    return float(rng.uniform(lowest, 4) if rng.random() < far else rng.triangular(2, 7, 28))


def draw_seats(rng: Generator, first_drr_db: float, people: int) -> list[Seat]:
    later = range(1, int(rng.choice(list(_SEAT_COUNTS), p=list(_SEAT_COUNTS.values()))))
    seats = [Seat(int(rng.integers(people)), rng.uniform(*_SEAT_RANGE_DB), draw_drr_db(rng)) for _ in later]
    return [Seat(0, 0.0, first_drr_db), *seats]


def hop_after(dry: Floats, hop: int, seconds: Seconds) -> int:
    """A quiet hop of `dry`, about that much later."""
    return quietest(dry, hop * WIDE.hop + int(seconds * WIDE.rate), WIDE.hop) // WIDE.hop


def draw_turns(rng: Generator, seats: Sequence[Seat], speech: Sequence[Floats]) -> list[Turn]:
    """The first seat begins. Turns are cut at quiet moments of each person's `speech`."""
    gap: Seconds = rng.choice([0.7, 2, 6, 25], p=[0.15, 0.25, 0.4, 0.2])
    turns: list[Turn] = []
    seat = 0
    first_hop = hop_after(speech[0], 0, log_uniform(rng, 0.3, 5))
    start = first_hop if rng.random() < 0.8 else 0
    while start < len(speech[0]) // WIDE.hop:
        speaker = seats[seat].speaker
        seconds = log_uniform(rng, 0.5 if rng.random() < 0.4 else 2, _LONGEST_TURN)
        end = hop_after(speech[speaker], max(start, turns[-1].hops.stop if turns else 0), seconds)
        raised_db = rng.normal(0, 1.3)
        extra_db = rng.uniform(4, 18)
        if rng.random() < _RAISED:
            raised_db += extra_db
        turns.append(Turn(seat, slice(start, end), raised_db))
        if rng.random() < _MOVING_ON:
            seat = int(rng.integers(len(seats)))
        if seats[seat].speaker != speaker and rng.random() < _BREAKING_IN:
            longest = _LONGEST_TURN if seats[seat].drr_db > NEAR_DRR_DB else _LONGEST_BREAK_IN
            start = hop_after(speech[seats[seat].speaker], end, -rng.uniform(0.1, 0.9) * min(seconds, longest))
        else:
            start = hop_after(speech[seats[seat].speaker], end, rng.uniform(0.1, 1) ** 2 * gap)
    return turns

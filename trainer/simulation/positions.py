"""Several positions in one room, for people who stand at different distances from a microphone."""

from collections.abc import Callable

import numpy as np
import pyroomacoustics

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import Seconds
from evenvoice.training.simulation.rooms import RoomMaker
from evenvoice.training.simulation.signals import log_uniform

_KINDS = {"measured": 0.45, "simulated": 0.3, "made up": 0.25}
_DECAY_RANGE: tuple[Seconds, Seconds] = (0.12, 1.1)  # Reverberation times, from a booth's to a stairway's.
_DIRECT: Seconds = 0.0035  # What arrives sooner is the direct sound.
_IMAGE_ORDER = 5  # Reflections that are traced. The later ones are dense enough to be noise.
_MIXING_TIME: Seconds = 0.04  # When the diffuse tail takes over from the traced reflections.
_WALL_GAP = 0.3  # Metres that a source or a microphone keeps from a wall.

Room = Callable[[], Floats]
"""Gives the reverberation at a new position: an impulse response less its direct sound."""


def draw_room(rooms: RoomMaker) -> Room:
    rng, rate = rooms.rng, rooms.signals.rate
    kind = rng.choice(list(_KINDS), p=list(_KINDS.values()))
    decay = log_uniform(rng, *_DECAY_RANGE)
    measured = rooms.pick() if kind == "measured" and rooms.measured else None
    size = np.array([log_uniform(rng, 2, 12), log_uniform(rng, 2, 8), rng.uniform(2.3, 4)])

    def reverberation() -> Floats:
        response = rooms.made_up(decay) if measured is None else rooms.changed(measured)
        if kind == "simulated":
            response = _with_reflections(rooms, response, size, decay)
        response[: round(_DIRECT * rate)] = 0
        return response

    return reverberation


def _with_reflections(rooms: RoomMaker, late: Floats, size: Floats, decay: Seconds) -> Floats:
    """The early reflections of a box of `size` metres, by the image method, and then the tail of `late`."""
    rng, rate = rooms.rng, rooms.signals.rate
    surface = 2 * (size @ np.roll(size, 1))
    absorption = 1 - np.exp(-0.161 * size.prod() / (surface * decay))  # Eyring's formula.
    room = pyroomacoustics.ShoeBox(
        size, fs=rate, materials=pyroomacoustics.Material(float(absorption)), max_order=_IMAGE_ORDER
    )
    source, microphone = rng.uniform(_WALL_GAP, size - _WALL_GAP, (2, 3))
    room.add_source(source).add_microphone(microphone).compute_rir()
    flight = np.linalg.norm(source - microphone) / room.c
    arrival = round(flight * rate) + pyroomacoustics.constants.get("frac_delay_length") // 2
    mixing = round(_MIXING_TIME * rate)
    early = np.pad(room.rir[0][0][arrival:], (0, mixing))[:mixing]
    match = np.linalg.norm(early[mixing // 2 :]) / (np.linalg.norm(late[mixing // 2 : mixing]) + 1e-9)
    return np.concatenate([early, match * late[mixing:]])

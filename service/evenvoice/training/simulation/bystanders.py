"""Mixtures for the focus network: a talker who must be kept, and often a bystander who must not.

The talker may be far, may turn away, and may take turns with a second person who is as near. A bystander is
weaker than the talker, and the less so, the more reverberant they are.
"""

from collections import deque
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.random import Generator
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import Seconds
from evenvoice.training.sampling import Material
from evenvoice.training.simulation.positions import Room, draw_room
from evenvoice.training.simulation.signals import log_uniform
from evenvoice.training.simulation.simulator import WIDE, Simulator, quietest

_WITH_BYSTANDER = 0.58  # Shares of the mixtures, as are the next four.
_WITH_TURNING = {False: 0.55, True: 0.1}  # By whether there is a bystander.
_WITH_SECOND_TALKER = {False: 0.4, True: 0.12}
_WITH_NOISE = {False: 0.5, True: 0.3}
_WITH_INTERRUPTION = 0.1
_STEPPING_UP = 0.5  # Share of the second talkers who are the bystander, if there is one.
_LATE = 0.3  # Share of the bystanders who begin only once the talker is known.
_SPEECH_RANGE_DB = 28.0  # A hop of a dry recording holds speech if it is within this of the loud ones...
_OVER_FLOOR_DB = 9.0  # ...and this far over the recording's own noise.
_LEAST_SEPARATION_DB = 11.0  # Of a bystander: the gap in level, plus the gap in direct-to-reverberant ratio.
_LEAST_GAP_DB = 4.0  # In level alone.
_AS_NEAR = 0.06  # Share of the bystanders who are no farther than the talker, like a television that is turned low.
_AS_NEAR_GAP_DB = 15.0  # They are at least this much weaker, which is more than a talker loses by turning away.
_RETURNING = 0.6  # Share of the people who were in a recent mixture too, so that a voice is heard in several rooms.
_RECENT = 32  # People who may return.

SPEAKERS = range(3)
TALKER, SECOND_TALKER, BYSTANDER = SPEAKERS
_TURNED_AWAY = -1


class _Person(NamedTuple):
    number: int
    voice: Floats


class Mixture(NamedTuple):
    """Its sounds are at 16 kHz, with the talker's speech at about unit power."""

    talker: Floats  # With the second talker, if there is one.
    bystander: Floats
    noise: Floats
    speaking: NDArray[np.bool_]  # (SPEAKERS, hops)
    drr_db: Floats  # (SPEAKERS, hops): the direct-to-reverberant ratio, where they speak.
    ambiguous: NDArray[np.bool_]  # (hops,): the talker is turned away, or the second talker has the floor.
    people: NDArray[np.int_]  # (SPEAKERS,): a number for each person, or -1. A bystander may be the second talker.


def _amplitude(decibels: float) -> float:
    return float(10 ** (decibels / 20))


class MixtureMaker(Simulator):
    def __init__(self, rng: Generator, material: Material, length: int) -> None:
        super().__init__(rng, WIDE, material, length)
        self.length, self._hops = length, length // WIDE.hop
        self._noise = self.noises.background()
        self._numbers, self._recent = count(), deque[_Person](maxlen=_RECENT)

    def draw(self) -> Mixture:
        rng, make, room = self.rng, self.signals, draw_room(self.rooms)
        self._speaking = np.zeros((len(SPEAKERS), self._hops), bool)
        self._drr_db = np.zeros(self._speaking.shape, np.float32)
        self._people = np.full(len(SPEAKERS), -1)
        has_bystander = rng.random() < _WITH_BYSTANDER
        far = rng.random() < (0.12 if has_bystander else 0.45)
        drr_db = rng.uniform(-4 if has_bystander else -16, 4) if far else rng.triangular(2, 7, 28)
        roles = [TALKER, *[_TURNED_AWAY] * (rng.random() < _WITH_TURNING[has_bystander])]
        roles += [SECOND_TALKER] * (rng.random() < _WITH_SECOND_TALKER[has_bystander])
        second = self._cast(SECOND_TALKER) if SECOND_TALKER in roles else None
        drop_db = rng.triangular(3, 10.5, 12.5) * (_TURNED_AWAY in roles)
        talker, ambiguous = self._talkers(room, roles, second, drr_db, drop_db)
        stepped_up = has_bystander and SECOND_TALKER in roles and rng.random() < _STEPPING_UP
        bystander, gap_db = np.zeros_like(talker), 0.0
        for _ in range(has_bystander * (1 + (not stepped_up and rng.random() < 0.1))):
            spectrum, gap_db = self._bystander(room, second if stepped_up else None, drr_db, drop_db)
            bystander += _amplitude(-gap_db) * spectrum

        noisy = rng.random() < _WITH_NOISE[has_bystander]
        snr_db = rng.triangular(-2, 6, 28) if noisy else rng.uniform(30, 70)
        snr_db = max(snr_db, gap_db + rng.uniform(0, 12)) if has_bystander else snr_db  # Or they would not matter.
        self._noise = self.noises.background() if noisy else self._noise  # A faint one may as well be the last.
        noise = self._noise * _amplitude(-snr_db)
        if rng.random() < _WITH_INTERRUPTION:
            start = int(rng.integers(self.length))
            during = slice(start, start + int(WIDE.rate * log_uniform(rng, 0.1, 4)))
            noise[during] += self.noises.interruption()[during] * _amplitude(rng.uniform(-10, 12))
        microphone = make.response(rng.normal(0, 5), rng.uniform(0, 2.5))
        talker, bystander = (scipy.fft.irfft(each * microphone) for each in (talker, bystander))
        return Mixture(talker, bystander, noise, self._speaking, self._drr_db, ambiguous, self._people)

    def _cast(self, speaker: int) -> Floats:
        """Choose who plays a part, and return their voice."""
        free = [person for person in self._recent if person.number not in self._people]
        if len(free) > _RECENT // 2 and self.rng.random() < _RETURNING:
            person = free[int(self.rng.integers(len(free)))]
        else:
            person = _Person(next(self._numbers), self.voice())
            self._recent.append(person)
        self._people[speaker] = person.number
        return person.voice

    def _talkers(
        self, room: Room, roles: list[int], second: Floats | None, drr_db: float, drop_db: float
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """The spectrum of all that must be kept, and the hops in which that is hardest to tell."""
        rng, make = self.rng, self.signals
        pause = rng.choice([0.11, 0.6])
        dry, active = self._speech(self._cast(TALKER), pause)
        turns = self._turns(dry, roles, gap=rng.choice([0.7, 2, 5, 12], p=[0.2, 0.25, 0.4, 0.15]))
        colour, reverberation = self._colour(), room()
        total = self._placed(TALKER, dry, active, turns[TALKER], colour, reverberation, drr_db)
        if _TURNED_AWAY in roles:
            behind = rng.random() < 0.55
            shadow = make.response(-rng.uniform(0, 14) * behind, rng.uniform(0, 2) * behind)
            away = room() if behind else reverberation, drr_db - behind * rng.uniform(0, 0.6) * drop_db
            turned = self._placed(TALKER, dry, active, turns[_TURNED_AWAY], colour * shadow, *away)
            total += _amplitude(-drop_db) * turned
        if second is not None:
            dry, active = self._speech(second, pause)
            place = self._colour(), room(), drr_db + rng.uniform(-2, 5)
            placed = self._placed(SECOND_TALKER, dry, active, turns[SECOND_TALKER], *place)
            total += _amplitude(rng.uniform(-7, 4)) * placed
        return total, sum((turns[role] for role in roles[1:]), np.zeros(self._hops)) > 0

    def _bystander(
        self, room: Room, second: Floats | None, talker_drr_db: float, drop_db: float
    ) -> tuple[Floats, float]:
        """Their spectrum at the talker's level, and how much weaker it should be. They may be the `second` talker."""
        rng = self.rng
        drr_db = min(rng.triangular(-16, -1, 7), talker_drr_db - rng.uniform(3, 7))
        least = max(_LEAST_SEPARATION_DB - (talker_drr_db - drr_db), _LEAST_GAP_DB, drop_db - 1)
        if rng.random() < _AS_NEAR:
            drr_db, least = talker_drr_db - rng.uniform(0, 3), _AS_NEAR_GAP_DB
        gap_db = least + rng.triangular(0, 2, 15)
        dry, active = self._speech(self._cast(BYSTANDER) if second is None else second, pause=0.3)
        gains = np.ones(self._hops)
        if rng.random() < 0.35:
            gains = self._turns(dry, [BYSTANDER], gap=rng.choice([3, 12]))[BYSTANDER]
        if rng.random() < _LATE:
            gains[: quietest(dry, int(rng.uniform(0.15, 0.6) * self.length), WIDE.hop) // WIDE.hop] = 0
        if second is not None:  # Stepping up takes a second.
            self._people[BYSTANDER] = self._people[SECOND_TALKER]
            gains *= ~scipy.ndimage.maximum_filter1d(self._speaking[SECOND_TALKER], 2 * WIDE.rate // WIDE.hop)
        return self._placed(BYSTANDER, dry, active, gains, self._colour(), room(), drr_db), gap_db

    def _speech(self, voice: Floats, pause: Seconds) -> tuple[Floats, NDArray[np.bool_]]:
        """One person's phrases, and the hops in which they speak."""
        dry = self.phrases(self.length, pause, phrase=3, only=voice)
        own, levels = (10 * np.log10(_hop_powers(x) + 1e-9) for x in (voice, dry))
        floor, loud = np.quantile(own, [0.05, 0.95])
        return dry, levels > np.clip(floor + _OVER_FLOOR_DB, loud - _SPEECH_RANGE_DB, loud - _OVER_FLOOR_DB)

    def _turns(self, dry: Floats, roles: list[int], gap: Seconds) -> dict[int, Floats]:
        """Each role's gain at each hop. The first role begins, and turns are up to `gap` apart."""
        rng, gains, role = self.rng, {role: np.zeros(self._hops) for role in roles}, roles[0]

        def later(hop: int, seconds: float) -> int:
            return quietest(dry, hop * WIDE.hop + int(seconds * WIDE.rate), WIDE.hop) // WIDE.hop

        start = later(0, log_uniform(rng, 0.3, min(3 * gap, 5))) * (rng.random() < 0.75)
        while start < self._hops:
            end = later(start, log_uniform(rng, 1, 6))
            raised_db = rng.uniform(4, 8) * (rng.random() < 0.03)
            gains[role][start:end] = _amplitude(rng.normal(0, 1.3) + raised_db)
            start = later(end, rng.uniform(0.2, 1) ** 2 * gap) if rng.random() < 0.75 else end
            role = int(rng.choice(roles))
        return gains

    def _colour(self) -> Floats:
        colour, line = self.signals.response(self.rng.normal(0, 4), self.rng.uniform(0, 2)), self.band_limit()
        return colour * line if line is not None and self.rng.random() < 0.3 else colour

    def _placed(
        self,
        speaker: int,
        dry: Floats,
        active: Floats,
        gains: Floats,
        colour: Floats,
        reverberation: Floats,
        drr_db: float,
    ) -> Floats:
        """The spectrum at the microphone, in which speech at a gain of 1 has unit power.

        The direct-to-reverberant ratio `drr_db` holds for this speech, whatever the room's colour.
        """
        self._speaking[speaker] |= active & (gains > 0)
        self._drr_db[speaker, gains > 0] = drr_db
        gains = scipy.ndimage.uniform_filter1d(gains, 2).astype(np.float32)
        direct = scipy.fft.rfft(dry * np.resize(np.repeat(gains, WIDE.hop), self.length)) * colour
        walls = self.signals.response(self.rng.normal(-2, 4), self.rng.uniform(0, 2))
        reflections = direct * walls * scipy.fft.rfft(reverberation.astype(np.float32), self.length)
        heard = direct + reflections * (_amplitude(-drr_db) * _norm(direct) / _norm(reflections))
        energy = WIDE.hop * np.sum(gains**2 * active)
        return np.asarray(heard * float(np.sqrt(energy * self.length / 2) / _norm(heard)))


def _hop_powers(x: Floats) -> Floats:
    return np.square(x[: len(x) // WIDE.hop * WIDE.hop]).reshape(-1, WIDE.hop).mean(axis=1)


def _norm(spectrum: Floats) -> float:
    return float(np.linalg.norm(spectrum.view(np.float32))) + 1e-9

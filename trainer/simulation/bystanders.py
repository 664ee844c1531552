"""Mixtures for the focus network: a conversation that must be kept, and often a bystander who must not.

Those who converse take turns or break in, at any level and from any distance. A bystander talks on through their words,
is farther than the first of them, and is weaker. The microphone's gain may change at any time.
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
from evenvoice.training.simulation.signals import log_uniform
from evenvoice.training.simulation.simulator import WIDE, Simulator
from trainer.simulation.conversations import (
    NEAR_DRR_DB,
    Seat,
    Turn,
    draw_drr_db,
    draw_seats,
    draw_turns,
    hop_after,
)
from trainer.simulation.positions import draw_room

# Shares of the mixtures.
_WITH_BYSTANDER = 0.75
_WITH_NOISE = {False: 0.5, True: 0.3}  # By whether there is a bystander.
_WITH_INTERRUPTION = 0.15
_WITH_GAIN_CHANGE = 0.6
_GAIN_CHANGE_DB = (-20.0, 6.0)
# Shares of the bystanders.
_LATE = 0.25  # They begin in the middle of the conversation.
_STOPPING = 0.2
_LEFT_ALONE = 0.35  # The conversation rests for a long time, and they go on.
_STEPPING_UP = 0.12  # They are the second talker too.
_CHANGING = 0.2  # Another voice takes over in the same place, as on a television.

_SPEECH_RANGE_DB = 28.0  # Speech in a dry recording lies within this of its loud hops.
_OVER_FLOOR_DB = 9.0  # Speech lies at least this far over the recording's noise floor.
_LEAST_SEPARATION_DB = 11.0  # Between the first talker and a bystander: the gap in level plus the gap in DRR.
_LEAST_GAP_DB = 4.0  # Between the first talker and a bystander, in level alone.
_OVER_BYSTANDER_DB = (4.0, 10.0, 15.0)  # The least, usual and most by which a weak later seat is over a bystander.
_RETURNING = 0.6  # Share of the people who were in a recent mixture too, so that a voice is heard in several rooms.
_RECENT = 32  # People who may return.

SPEAKERS = range(4)
TALKER, SECOND_TALKER, BYSTANDER, SECOND_BYSTANDER = SPEAKERS


class _Person(NamedTuple):
    number: int
    voice: Floats


class _Speech(NamedTuple):
    dry: Floats
    active: NDArray[np.bool_]  # (hops,)


class Mixture(NamedTuple):
    """Its sounds are at 16 kHz, with the first talker's speech at about unit power."""

    talker: Floats  # With the second talker, if there is one.
    bystander: Floats
    noise: Floats
    gain: Floats  # The microphone's, at each sample. It is yet to be applied.
    speaking: NDArray[np.bool_]  # (SPEAKERS, hops)
    drr_db: Floats  # (SPEAKERS, hops): the direct-to-reverberant ratio, where they speak.
    people: NDArray[np.int_]  # (SPEAKERS,): a number for each person, or -1. A bystander may be the second talker.


def _amplitude(decibels: float) -> float:
    return float(10 ** (decibels / 20))


class MixtureMaker(Simulator):
    def __init__(self, rng: Generator, material: Material, length: int) -> None:
        super().__init__(rng, WIDE, material, length)
        self.length = length
        self._hops = length // WIDE.hop
        self._noise = self.noises.background()
        self._numbers = count()
        self._recent = deque[_Person](maxlen=_RECENT)

    def draw(self) -> Mixture:
        rng = self.rng
        self._room = draw_room(self.rooms)
        self._speaking = np.zeros((len(SPEAKERS), self._hops), bool)
        self._drr_db = np.zeros(self._speaking.shape, np.float32)
        self._people = np.full(len(SPEAKERS), -1)
        has_bystander = rng.random() < _WITH_BYSTANDER
        seats = draw_seats(rng, draw_drr_db(rng, 0.15, -4) if has_bystander else draw_drr_db(rng), people=BYSTANDER)
        voices = [self._cast(speaker) for speaker in (TALKER, SECOND_TALKER)]
        pause = rng.choice([0.11, 0.6])
        speech = [self._speech(voice, pause) for voice in voices]
        turns = draw_turns(rng, seats, [each.dry for each in speech])
        bystander = np.zeros(len(self.signals.hertz), np.complex64)
        gap_db = -np.inf
        if has_bystander and rng.random() < _LEFT_ALONE:
            rest = np.cumsum([rng.uniform(0.15, 0.4), rng.uniform(0.4, 0.9)]) * self._hops
            turns[1:] = [turn for turn in turns[1:] if not rest[0] < turn.hops.start < rest[1]]
        if has_bystander:
            bystander, gap_db = self._bystander(seats, turns, voices[SECOND_TALKER])
        talker = sum(self._seated(n, seats[n], turns, speech, gap_db) for n in {turn.seat for turn in turns})
        microphone = self.signals.response(rng.normal(0, 5), rng.uniform(0, 2.5))
        talker, bystander = (scipy.fft.irfft(each * microphone) for each in (talker, bystander))
        noise = self._background(has_bystander, max(gap_db, *(-seat.level_db for seat in seats)))
        return Mixture(talker, bystander, noise, self._gain(), self._speaking, self._drr_db, self._people)

    def _background(self, has_bystander: bool, weakest_db: float) -> Floats:
        """Noise that leaves a voice audible which is `weakest_db` under the first talker's."""
        rng = self.rng
        noisy = rng.random() < _WITH_NOISE[has_bystander]
        snr_db = max(rng.triangular(-2, 6, 28) if noisy else rng.uniform(30, 70), weakest_db + rng.uniform(0, 12))
        if noisy:  # Faint noise reuses the previous one, to save time.
            self._noise = self.noises.background()
        noise = self._noise * _amplitude(-snr_db)
        if rng.random() < _WITH_INTERRUPTION:
            start = int(rng.integers(self.length))
            during = slice(start, start + int(WIDE.rate * log_uniform(rng, 0.1, 4)))
            noise[during] += self.noises.interruption()[during] * _amplitude(rng.uniform(-10, 18))
        return noise

    def _gain(self) -> Floats:
        gain = np.ones(self.length, np.float32)
        if self.rng.random() < _WITH_GAIN_CHANGE:
            for start in np.sort(self.rng.integers(self.length // 6, self.length, 2)):
                gain[start:] = _amplitude(self.rng.uniform(*_GAIN_CHANGE_DB))
        return gain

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

    def _seated(self, number: int, seat: Seat, turns: list[Turn], speech: list[_Speech], gap_db: float) -> Floats:
        """The spectrum of one seat's turns. A later seat talks over a bystander, who is `gap_db` under the first."""
        gains = np.zeros(self._hops)
        least_db = self.rng.triangular(*_OVER_BYSTANDER_DB) - gap_db
        for turn in (turn for turn in turns if turn.seat == number):
            beside = number > 0 and self._speaking[BYSTANDER:, turn.hops].any()
            gains[turn.hops] = _amplitude(turn.raised_db + (max(seat.level_db, least_db) if beside else seat.level_db))
        return self._placed(seat, speech[seat.speaker], gains, self._colour(), self._room())

    def _bystander(self, seats: list[Seat], turns: list[Turn], second_talker: Floats) -> tuple[Floats, float]:
        """The bystander's spectrum, and how many dB weaker they are than the first seat."""
        rng = self.rng
        talker_drr_db = seats[0].drr_db
        drr_db = min(rng.triangular(-16, -1, NEAR_DRR_DB), talker_drr_db - rng.uniform(2, 6))
        gap_db = max(_LEAST_SEPARATION_DB - (talker_drr_db - drr_db), _LEAST_GAP_DB) + rng.triangular(0, 2, 16)
        stepping_up = rng.random() < _STEPPING_UP
        speech = self._speech(second_talker if stepping_up else self._cast(BYSTANDER), pause=0.3)
        gains = _amplitude(-gap_db) * np.exp(0.15 * self.signals.wander(0.2)[:: WIDE.hop][: self._hops])

        def moment(earliest: float, latest: float) -> int:
            return hop_after(speech.dry, int(rng.uniform(earliest, latest) * self._hops), 0)

        if rng.random() < _LATE:
            gains[: moment(0.05, 0.45)] = 0
        elif rng.random() < 0.25:  # They wait for the first turn.
            gains[: turns[0].hops.start] = 0
        if rng.random() < _STOPPING:
            gains[moment(0.5, 0.85) :] = 0
        if stepping_up:
            self._people[BYSTANDER] = self._people[SECOND_TALKER]
            for turn in (turn for turn in turns if seats[turn.seat].speaker == SECOND_TALKER):
                gains[max(turn.hops.start - WIDE.rate // WIDE.hop, 0) :] = 0  # Stepping up takes a second.
        place = self._colour(), self._room()
        first = np.ones(self._hops, bool)
        spectrum: Floats = np.zeros(1, np.complex64)
        if rng.random() < _CHANGING:
            first[moment(0.3, 0.8) :] = False
            second = self._speech(self._cast(SECOND_BYSTANDER), pause=0.3)
            spectrum = self._placed(Seat(SECOND_BYSTANDER, -gap_db, drr_db), second, gains * ~first, *place)
        return spectrum + self._placed(Seat(BYSTANDER, -gap_db, drr_db), speech, gains * first, *place), gap_db

    def _speech(self, voice: Floats, pause: Seconds) -> _Speech:
        """One person's phrases, and the hops in which they speak."""
        dry = self.phrases(self.length, pause, phrase=3, only=voice)
        own, levels = (10 * np.log10(_hop_powers(x) + 1e-9) for x in (voice, dry))
        floor, loud = np.quantile(own, [0.05, 0.95])
        return _Speech(dry, levels > np.clip(floor + _OVER_FLOOR_DB, loud - _SPEECH_RANGE_DB, loud - _OVER_FLOOR_DB))

    def _colour(self) -> Floats:
        colour = self.signals.response(self.rng.normal(0, 4), self.rng.uniform(0, 2))
        line = self.band_limit()
        return colour * line if line is not None and self.rng.random() < 0.3 else colour

    def _placed(self, seat: Seat, speech: _Speech, gains: Floats, colour: Floats, reverberation: Floats) -> Floats:
        """The spectrum at the microphone, in which speech at a gain of 1 has unit power.

        The seat's direct-to-reverberant ratio holds for this speech, whatever the room's colour.
        """
        speaker, _, drr_db = seat
        dry, active = speech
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

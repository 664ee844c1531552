"""Find where a stream's utterances begin and end, from each frame's probability of speech."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from evenvoice.engine.compiled.records import Floats

_SPEECH = 0.5
_ONSET = 3  # Frames in a row above that probability, which are then surely speech.
_LEAD_IN = 50  # Frames kept from before the onset.
_PAUSE = 90  # Frames of quiet that close an utterance.
LONGEST = 3000  # Frames, after which any quiet frame closes an utterance. After twice as many, any frame does.
_RESTLESS = 500  # Frames that are not speech, with no pause among them, after which the sound is taken for background.
_RESTLESS_BEFORE = 200  # Fewer are enough if they come before the speech.
_GAP_WAIT = 40  # Frames to wait for a gap in such a background, which may be a word after all.


def is_speech(speech: Floats) -> NDArray[np.bool_]:
    return ndimage.binary_opening(speech > _SPEECH, np.ones(_ONSET))


class Endpointer:
    def __init__(self, frame: int = 0) -> None:
        self._run = self._quiet = self._unpaused = 0
        self._last_speech = -1  # The frame.
        self.frame = frame  # The number of the next.
        self.start = frame  # The first that belongs to the open utterance, or that may yet belong to the next.
        self.open = False

    def step(self, speech: float, sound: bool = False) -> bool:
        """Take in a frame. True if the open utterance ends with it, and is to be closed.

        `sound` that may be speech counts as speech. But if it never pauses, it does not hold back real speech's words.
        """
        self.frame += 1
        self._run = self._run + 1 if speech > _SPEECH else 0
        sure = self._run >= _ONSET
        if sure and self._last_speech < self.start and self._unpaused >= _RESTLESS_BEFORE:
            self._unpaused = _RESTLESS
        self._last_speech = self.frame - 1 if sure else self._last_speech
        self._quiet = 0 if sure or sound else self._quiet + 1
        self._unpaused = 0 if self._quiet >= _PAUSE else self._unpaused + (not sure)
        if not self.open:
            self.start, self.open = max(self.start, self.frame - _LEAD_IN - _ONSET), sure or sound
            return False
        in_gap = not (self._run or sound)
        too_long = self.frame - self.start >= LONGEST * (1 if in_gap else 2)
        speech_ended = self.start <= self._last_speech < self.frame - _PAUSE - (0 if in_gap else _GAP_WAIT)
        return self._quiet >= _PAUSE or too_long or (speech_ended and self._unpaused >= _RESTLESS)

    def close(self) -> None:
        self.start, self.open = self.frame, False

"""Find where a stream's utterances begin and end, from each frame's probability of speech."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from evenvoice.engine.compiled.records import Floats

_SPEECH_THRESHOLD = 0.5  # On a frame's probability of speech.
_ONSET_FRAMES = 3  # This many in a row above the threshold are surely speech.
LEAD_IN_FRAMES = 50  # Kept from before the onset.
_PAUSE_FRAMES = 90  # Trailing silence that closes an utterance.
MAX_UTTERANCE_FRAMES = 3000  # Then any quiet frame closes an utterance. After twice as many, any frame does.
# Sound that goes on with no pause and no sure speech, such as music, is taken for background after this long.
_BACKGROUND_FRAMES = 500
_LEADING_BACKGROUND_FRAMES = 200  # Less is enough if the sound comes before the speech.
_GAP_WAIT_FRAMES = 40  # Extra wait for a gap in such a background, in case its last sound is a word after all.


def is_speech(speech: Floats) -> NDArray[np.bool_]:
    return ndimage.binary_opening(speech > _SPEECH_THRESHOLD, np.ones(_ONSET_FRAMES))


class Endpointer:
    def __init__(self, frame: int = 0) -> None:
        self._run = 0  # Frames in a row above the threshold.
        self.quiet = 0  # Frames in a row with neither sure speech nor other sound.
        self._background = 0  # Frames that were not sure speech, since the last pause.
        self._last_speech = -1  # The last frame of sure speech.
        self.frame = frame  # The index of the next frame.
        self.start = frame  # The first frame of the open utterance, or the first that the next one may include.
        self.open = False

    def step(self, speech: float, sound: bool = False) -> bool:
        """Take in a frame. True if the open utterance ends with it, and is to be closed.

        `sound` is the voice activity decision. It keeps an utterance open, unless it has gone on like a background.
        """
        self.frame += 1
        self._run = self._run + 1 if speech > _SPEECH_THRESHOLD else 0
        sure = self._run >= _ONSET_FRAMES
        if sure and self._last_speech < self.start and self._background >= _LEADING_BACKGROUND_FRAMES:
            self._background = _BACKGROUND_FRAMES
        self._last_speech = self.frame - 1 if sure else self._last_speech
        self.quiet = 0 if sure or sound else self.quiet + 1
        self._background = 0 if self.quiet >= _PAUSE_FRAMES else self._background + (not sure)
        if not self.open:
            self.start, self.open = max(self.start, self.frame - LEAD_IN_FRAMES - _ONSET_FRAMES), sure or sound
            return False
        in_gap = not (self._run or sound)
        too_long = self.frame - self.start >= MAX_UTTERANCE_FRAMES * (1 if in_gap else 2)
        wait = _PAUSE_FRAMES if in_gap else _PAUSE_FRAMES + _GAP_WAIT_FRAMES
        speech_ended = self.start <= self._last_speech < self.frame - wait
        return self.quiet >= _PAUSE_FRAMES or too_long or (speech_ended and self._background >= _BACKGROUND_FRAMES)

    def close(self) -> None:
        self.start, self.open = self.frame, False

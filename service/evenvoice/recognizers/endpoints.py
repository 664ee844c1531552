"""Find where utterances begin and end, from each frame's probability of speech."""

from typing import NamedTuple

_SPEECH = 0.5
_ONSET = 3
"""Speech frames in a row that open an utterance."""


class Pace(NamedTuple):
    """In frames."""

    lead_in: int  # Kept from before the onset.
    pause: int  # Without speech, to close the utterance.
    longest: int  # After this any frame that is not speech closes it, and after twice this any frame.


LIVE = Pace(lead_in=50, pause=90, longest=3000)
RECORDED = Pace(lead_in=1000, pause=1000, longest=30000)
"""Leaves a recognizer its context, and keeps a WAV under the 25 MB that OpenAI takes."""


class Endpointer:
    def __init__(self, pace: Pace = LIVE, frame: int = 0) -> None:
        self._pace, self._run, self._quiet = pace, 0, 0
        self.frame = frame  # The number of the next.
        self.start = frame  # The first that belongs to the open utterance, or that may yet belong to the next.
        self.open = False

    def step(self, speech: float) -> bool:
        """Take in a frame. True if the open utterance ends with it, and is to be closed."""
        self.frame += 1
        self._run = self._run + 1 if speech > _SPEECH else 0
        self._quiet = 0 if self._run >= _ONSET else self._quiet + 1
        if self.open:
            longest = self._pace.longest * (2 if self._run else 1)
            return self._quiet >= self._pace.pause or self.frame - self.start >= longest
        self.start, self.open = max(self.start, self.frame - self._pace.lead_in - _ONSET), self._run >= _ONSET
        return False

    def close(self) -> None:
        self.start, self.open = self.frame, False

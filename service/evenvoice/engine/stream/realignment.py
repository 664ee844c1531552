"""Make room for an echo that comes before its reference, where audio leaves at a steady pace.

Audio that is queued for the loudspeaker is simply taken sooner. Otherwise the microphone has to wait for the reference,
and the output becomes that much later, until the wait is no longer needed and can be dropped in a pause.
"""

import math
from collections.abc import Sequence

import numpy as np

from evenvoice.engine.front.front import Front
from evenvoice.engine.front.playback import Playback
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.stream.frames import Frames
from evenvoice.presets import FRAME_SHIFT, LIKELY, Seconds

_LEAD: Seconds = 0.032  # A queue is advanced until its audio precedes the echo by this much.
_MOST_WAIT_FOR_QUEUE = 4  # Hops. If a queue seems later than this, it has only run out before its lateness was found.
_PAUSE_MARGIN: Seconds = 0.2  # The wait is cut only in a pause that is this much longer than it, so no word is lost.


class Realigner:
    def __init__(self, front: Front) -> None:
        self._front = front
        self._wait = 0  # Hops for which the microphones may wait for the reference.
        self._pause: Seconds = 0  # Since the near end last spoke. It is timed only during a wait.

    def note(self, frames: Frames) -> None:
        if not self._wait:
            return
        spoken = np.flatnonzero(frames.speech > LIKELY)
        if len(spoken):
            self._pause = FRAME_SHIFT * (len(frames) - 1 - spoken[-1])
        else:
            self._pause += FRAME_SHIFT * len(frames)

    def realign(self, queues: Sequence[Playback]) -> int:
        """Returns the samples by which the output must become later, or if it is negative, sooner."""
        echo = self._front.echo
        if echo is None:
            return 0
        old_wait = self._wait
        early_by = echo.early_by
        if early_by and any(queue.queued > early_by for queue in queues):
            for queue in queues:
                queue.skip(early_by + _LEAD)
            echo.forget_delay()
        elif echo.wanted_wait > old_wait:
            if not queues or echo.wanted_wait <= _MOST_WAIT_FOR_QUEUE:
                self._wait = echo.wanted_wait
                self._pause = 0
        elif self._pause > _PAUSE_MARGIN + old_wait * HOP / RATE:
            self._wait = min(max(echo.wanted_wait, echo.wait), old_wait)
        if self._wait != old_wait:
            self._front.wait_at_most(self._wait)
        return self._samples(self._wait) - self._samples(old_wait)

    def _samples(self, hops: int) -> int:
        return math.ceil(hops * HOP * self._front.rate / RATE)

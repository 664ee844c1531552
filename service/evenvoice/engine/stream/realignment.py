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
from evenvoice.engine.stream.frames import LIKELY, Frames
from evenvoice.presets import FRAME_SHIFT, Seconds

_LEAD: Seconds = 0.032  # By which a queue's audio is made to precede its echo.
_MOST_WAIT_FOR_QUEUE = 4  # Hops. If a queue seems later than this, it has only run out before its lateness was found.
_PAUSE: Seconds = 0.2  # With no speech for this much longer than the wait that is to be dropped, no word is in it.


class Realigner:
    def __init__(self, front: Front) -> None:
        self._front = front
        self._quiet: Seconds = 0
        self._wait = 0  # Hops.

    def note(self, frames: Frames) -> None:
        if self._wait:
            spoken = np.flatnonzero(frames.speech > LIKELY)
            since = FRAME_SHIFT * (len(frames) - 1 - spoken[-1] if len(spoken) else len(frames))
            self._quiet = since if len(spoken) else self._quiet + since

    def realign(self, queues: Sequence[Playback]) -> int:
        """Returns the samples by which the output must become later, or if it is negative, sooner."""
        echo, before = self._front.echo, self._wait
        if echo is None:
            return 0
        if (early := echo.early_by) and any(queue.queued > early for queue in queues):
            for queue in queues:
                queue.skip(early + _LEAD)
            echo.forget_delay()
        elif echo.wanted_wait > before:
            if not queues or echo.wanted_wait <= _MOST_WAIT_FOR_QUEUE:
                self._wait, self._quiet = echo.wanted_wait, 0
        elif self._quiet > _PAUSE + before * HOP / RATE:
            self._wait = min(max(echo.wanted_wait, echo.wait), before)
        if self._wait != before:
            self._front.wait_at_most(self._wait)
        return self._samples(self._wait) - self._samples(before)

    def _samples(self, hops: int) -> int:
        return math.ceil(hops * HOP * self._front.rate / RATE)

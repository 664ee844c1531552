"""How many live streams a worker can keep on time, judged by what it has lately done.

One that is nearly full turns new streams away. A crowd that starts all at once can get in before it shows.
The worker is then behind, and sends the newest away again, so that the others do not suffer.
"""

import asyncio
import gc
import itertools
import math
import time
from typing import Protocol

from evenvoice.server.errors import BusyError

_TICK, _SPAN = 0.025, 0.2
"""Seconds between two looks at the event loop, and between two judgements."""
_ROLL_CALL = 5
"""Judgements between two counts of the streams that have sent no audio meanwhile."""
_LATE = 0.02
"""Seconds. A loop that was this late at every look is behind. One long stall does not make it so."""
_EASY, _FULL = 0.5, 0.8
"""Shares of a core. Below the first there is no limit, and the limit is the streams that would take the second.
The rest is for the moments when a shared machine slows down.
A busier worker takes more messages at each waking, so its share grows about as the square root of their number."""
_MEMORY, _GROWTH = 0.75, 1.005
"""What each judgement keeps of the earlier ones' evidence, and the most by which it raises a limit that is reached.
A fast moment of the machine must not let in more than a slow one can carry."""
_ALWAYS = 20
"""Streams. With fewer, whatever keeps the worker busy is something else."""
_CONNECTING, _ENDING = 0.9, 0.2
"""Seconds of audio that cost about as much as taking a stream, and as ending one."""
_SELDOM = 20
"""A full collection of garbage stalls every stream, for a tenth of a second if there are 700, and finds little.
While many are talking it is made this many times rarer, which is once in some thousands of connections."""
_HOPELESS = 1.5
"""With that many times the limit, the worker does not wait to be behind."""
_TRIAL = 5.0
"""Seconds from its first audio, after which a stream is never sent away."""


def busy() -> BusyError:
    return BusyError("The service has as many streams as it can keep on time. Try again shortly.")


class Stream(Protocol):
    def send_away(self) -> None: ...


class Capacity:
    def __init__(self) -> None:
        self.limit = math.inf
        self.heard = 0.0  # Seconds of audio since the last judgement.
        self._talking: dict[Stream, float] = {}  # When each first sent audio, in that order.
        self._unheard: set[Stream] = set()  # Since the last roll call.
        self._quiet: set[Stream] = set()  # Since the one before. They cost nothing, so they do not count.
        self._sums = (0.0, 0.0, 0.0)  # Of the seconds that passed, were used, and were heard.

    @property
    def _count(self) -> int:
        return len(self._talking) - len(self._quiet)

    def admit(self, cost: float = _CONNECTING) -> None:
        if self._count + 1 > self.limit:
            raise busy()
        self.heard += cost

    def begin(self, stream: Stream) -> None:
        """At its first audio. Until then it costs nothing, and the worker may have filled up meanwhile."""
        self.admit(0)
        self._talking[stream] = time.monotonic()

    def notice(self, stream: Stream) -> None:
        """At each of its audio."""
        self._unheard.discard(stream)
        self._quiet.discard(stream)

    def call_roll(self) -> None:
        self._quiet, self._unheard = self._unheard, set(self._talking)

    def end(self, stream: Stream) -> None:
        self.heard += _ENDING
        self._talking.pop(stream, None)
        self.notice(stream)

    async def watch(self) -> None:
        young, older, full = gc.get_threshold()
        for turn in itertools.count():
            if not turn % _ROLL_CALL:
                self.call_roll()
            gc.set_threshold(young, older, full if len(self._talking) < _ALWAYS else _SELDOM * full)
            began, used, delays, self.heard = time.monotonic(), time.thread_time(), list[float](), 0.0
            while len(delays) < 2 or time.monotonic() < began + _SPAN:
                due = time.monotonic() + _TICK
                await asyncio.sleep(_TICK)
                delays.append(time.monotonic() - due)
            self.judge(time.monotonic() - began, time.thread_time() - used, behind=min(delays) > _LATE)

    def judge(self, seconds: float, used: float, behind: bool) -> None:
        """The loop has `used` that many of the last `seconds`. If it is behind, it had no more to use.

        A client that sends a file as fast as it can fills the loop too, but with so much audio that the limit is high.
        """
        used, talking = seconds if behind else used, self._count
        if used < _EASY * seconds or talking < _ALWAYS:
            self.limit, self._sums = math.inf, (0, 0, 0)
            return
        seconds, used, heard = (_MEMORY * a + b for a, b in zip(self._sums, (seconds, used, self.heard), strict=True))
        self._sums = seconds, used, heard
        highest = _GROWTH * self.limit if talking + 1 > self.limit else math.inf
        self.limit = max(min(heard / seconds * (_FULL * seconds / used) ** 2, highest), _ALWAYS)
        while (behind or talking > _HOPELESS * self.limit) and self._count > self.limit:
            newest, since = next(reversed(self._talking.items()))
            if time.monotonic() - since > _TRIAL:
                break
            self.end(newest)
            newest.send_away()

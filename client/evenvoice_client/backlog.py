"""The audio that the service has not answered yet, kept so that it can be sent again."""

from collections import deque
from typing import Literal

Mark = Literal["flush", "forget", "end"]

_MAX_MESSAGE = 0.25  # Seconds of audio.
_MAX_IN_FLIGHT = 10.0  # Seconds of audio. More would only wait in buffers, and hold up the pings.


class Backlog:
    """Positions count samples from the start of the stream."""

    def __init__(self, rate: int, stride: int) -> None:
        self._rate = rate
        self._stride = stride
        self._data = bytearray()
        self._marks: deque[tuple[int, Mark]] = deque()
        self._start = self._end = 0
        self.rewind()

    def rewind(self) -> None:
        """Begin a connection, with the first sample that has no answer."""
        self._utterance = self._sent = self._processed = self._start
        self._marks_sent = 0

    def add(self, data: bytes) -> None:
        self._data += data
        self._end += len(data) // self._stride

    def mark(self, kind: Mark) -> None:
        self._marks.append((self._end, kind))

    @property
    def full(self) -> bool:
        return self._end - self._sent > _MAX_IN_FLIGHT * self._rate

    @property
    def delay(self) -> float:
        return (self._end - self._processed) / self._rate

    @property
    def unanswered(self) -> bytes:
        return bytes(self._data)

    def next_message(self) -> bytes | Mark | None:
        """What to send now, if anything."""
        has_mark = self._marks_sent < len(self._marks)
        stop, kind = self._marks[self._marks_sent] if has_mark else (self._end, None)
        if self._sent == stop:
            if has_mark:
                self._marks_sent += 1
            return kind
        if self._sent - self._processed > _MAX_IN_FLIGHT * self._rate:
            return None
        first = self._sent
        self._sent = min(stop, self._sent + round(_MAX_MESSAGE * self._rate))
        return bytes(self._data[(first - self._start) * self._stride : (self._sent - self._start) * self._stride])

    def processed(self, seconds: float) -> None:
        """The service has come this far into the utterance, on this connection."""
        self._processed = self._position(seconds)

    def answered(self, seconds: float) -> None:
        """The output for this much of the utterance has arrived, so its audio can be dropped."""
        self._drop_before(self._position(seconds))

    @property
    def utterance_start(self) -> float:
        """When the utterance began, in seconds of the stream. A new connection begins a new utterance."""
        return self._utterance / self._rate

    def flushed(self) -> None:
        self._utterance = self._processed = self._marks.popleft()[0]
        self._marks_sent -= 1
        self._drop_before(self._utterance)

    def _position(self, seconds: float) -> int:
        next_mark = self._marks[0][0] if self._marks else self._end
        return min(self._utterance + round(seconds * self._rate), self._sent, next_mark)

    def _drop_before(self, position: int) -> None:
        if position > self._start:
            del self._data[: (position - self._start) * self._stride]
            self._start = position

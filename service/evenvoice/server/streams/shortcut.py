"""A fast path for a live stream's audio, from the socket to the processor and back.

Through uvicorn and ASGI, a message wakes a task and crosses six layers each way, which costs more than processing it.
So a small binary message is taken straight from the socket's bytes if its stream is waiting for one, and is answered
straight on the socket. Everything else, and all that comes after it, goes to uvicorn until the stream has caught up.
"""

from collections.abc import Callable
from struct import pack

from websockets.frames import Opcode, apply_mask  # type: ignore[attr-defined]

from evenvoice.server.admission.watchdog import Watchdog

MAX_INLINE_BYTES = 1 << 14  # The largest read that the event loop processes. More would hold up the other streams.
# In this module a frame is a WebSocket frame, whose layout is in RFC 6455, section 5.2.
_HEADER_BYTES = 2  # The fixed part of a header, before any extended length and the masking key.
_WHOLE_BINARY = 0x82  # A first byte: FIN, no extension, and the opcode.
_WHOLE_TEXT = 0x81
_OPCODE = 0x0F  # Bits of the first byte.
_MASKED = 0x80  # A bit of the second byte. The other seven are the length, or say how many bytes hold it.
_LENGTH_16_BIT = 126
_LENGTH_64_BIT = 127
_EXTENDED_LENGTH_BYTES = {_LENGTH_16_BIT: 2, _LENGTH_64_BIT: 8}
_MASK_BYTES = 4
_FOR_THE_APP = (Opcode.TEXT, Opcode.BINARY, Opcode.CLOSE)


class Shortcut:
    """`offer` is given a message's payload, and says whether it has taken it."""

    def __init__(self, watchdog: Watchdog, offer: Callable[[bytes], bool]) -> None:
        self._watchdog = watchdog
        self._offer = offer
        self.unread = 0  # Messages that went to uvicorn. The app counts them off as it receives them.
        self._held = b""  # The start of a frame that may yet be offered.
        self._passing = 0  # Bytes still to come of a frame that is going to uvicorn.

    def receive(self, data: bytes) -> None:
        """Offer the small binary frames at the start of `data`, and pass the rest on to uvicorn."""
        data = self._held + data
        at = self._passing  # Where the next frame starts.
        first_passed = 0  # Where the bytes for uvicorn start.
        while at + _HEADER_BYTES <= len(data):
            masked = data[at + 1] & _MASKED
            length = data[at + 1] & ~_MASKED
            length_at = at + _HEADER_BYTES
            mask_at = length_at + _EXTENDED_LENGTH_BYTES.get(length, 0)
            if mask_at > len(data):
                break
            if mask_at > length_at:
                length = int.from_bytes(data[length_at:mask_at])
            payload_at = mask_at + (_MASK_BYTES if masked else 0)
            end = payload_at + length
            small = max(end, len(data)) <= MAX_INLINE_BYTES
            caught_up = at == first_passed and not self.unread  # No earlier message could be overtaken.
            if data[at] == _WHOLE_BINARY and masked and small and caught_up:
                if end > len(data):
                    break
                open_for_answers = not (self._watchdog.write_blocked or self._watchdog.is_closing())
                if open_for_answers and self._offer(apply_mask(data[payload_at:end], data[mask_at:payload_at])):
                    at = first_passed = end
                    continue
            if (data[at] & _OPCODE) in _FOR_THE_APP:
                self.unread += 1
            at = end
        self._held = data[at:]
        self._passing = max(at - len(data), 0)
        if first_passed < min(at, len(data)):
            self._watchdog.pass_on(data[first_passed:at])

    def send(self, messages: list[bytes | str]) -> None:
        """Send the messages in one write, or drop them if the socket is closing."""
        if not self._watchdog.is_closing():
            self._watchdog.write(b"".join(map(_framed, messages)))


def _framed(message: bytes | str) -> bytes:
    first, payload = (_WHOLE_TEXT, message.encode()) if isinstance(message, str) else (_WHOLE_BINARY, message)
    length = len(payload)
    if length < _LENGTH_16_BIT:
        return pack("BB", first, length) + payload
    if length < 1 << 16:
        return pack("!BBH", first, _LENGTH_16_BIT, length) + payload
    return pack("!BBQ", first, _LENGTH_64_BIT, length) + payload

"""A short way for a live stream's audio, from the socket to the processor and back.

Through uvicorn and ASGI, a message wakes a task and crosses six layers each way, which costs more than processing it.
So a small binary message is taken straight from the socket's bytes if its stream is waiting for one, and is answered
straight on the socket. Everything else, and all that comes after it, goes to uvicorn until the stream has caught up.
"""

from collections.abc import Callable
from struct import pack

from websockets.frames import Opcode, apply_mask  # type: ignore[attr-defined]

from evenvoice.server.admission.watchdog import Watchdog

MAX_INLINE_BYTES = 1 << 14  # Of a read that is processed in the event loop. More would keep the other streams waiting.
# The frame's layout is in RFC 6455, section 5.2.
_WHOLE_BINARY = 0x82  # A first byte: FIN, no extension, and the opcode.
_WHOLE_TEXT = 0x81
_OPCODE = 0x0F  # Bits of the first byte.
_MASKED = 0x80  # A bit of the second byte. The other seven are the length, or say how many bytes hold it.
_LENGTH_BYTES = {126: 2, 127: 8}
_MASK_BYTES = 4
_FOR_THE_APP = (Opcode.TEXT, Opcode.BINARY, Opcode.CLOSE)


class Shortcut:
    """`offer` is given a message's payload, and says whether it has taken it."""

    def __init__(self, watchdog: Watchdog, offer: Callable[[bytes], bool]) -> None:
        self._watchdog, self._offer = watchdog, offer
        self.unread = 0  # Messages that went to uvicorn. The app counts them off as it receives them.
        self._held = b""  # The start of a frame that may yet be offered.
        self._passing = 0  # Bytes still to come of a frame that is going to uvicorn.

    def receive(self, data: bytes) -> None:
        data, at, first_passed = self._held + data, self._passing, 0
        while at + 2 <= len(data):
            masked, length = data[at + 1] & _MASKED, data[at + 1] & ~_MASKED
            mask = at + 2 + _LENGTH_BYTES.get(length, 0)
            if mask > len(data):
                break
            payload = mask + (_MASK_BYTES if masked else 0)
            end = payload + (int.from_bytes(data[at + 2 : mask]) if mask > at + 2 else length)
            small = max(end, len(data)) <= MAX_INLINE_BYTES
            if data[at] == _WHOLE_BINARY and masked and small and at == first_passed and not self.unread:
                if end > len(data):
                    break
                open_for_answers = not (self._watchdog.write_blocked or self._watchdog.is_closing())
                if open_for_answers and self._offer(apply_mask(data[payload:end], data[mask:payload])):
                    at = first_passed = end
                    continue
            self.unread += data[at] & _OPCODE in _FOR_THE_APP
            at = end
        self._held, self._passing = data[at:], max(at - len(data), 0)
        if first_passed < min(at, len(data)):
            self._watchdog.pass_on(data[first_passed:at])

    def send(self, messages: list[bytes | str]) -> None:
        """In one write. They are dropped if the socket is closing."""
        if not self._watchdog.is_closing():
            self._watchdog.write(b"".join(map(_framed, messages)))


def _framed(message: bytes | str) -> bytes:
    first, payload = (_WHOLE_TEXT, message.encode()) if isinstance(message, str) else (_WHOLE_BINARY, message)
    if (length := len(payload)) < 126:
        return pack("BB", first, length) + payload
    return (pack("!BBH", first, 126, length) if length < 1 << 16 else pack("!BBQ", first, 127, length)) + payload

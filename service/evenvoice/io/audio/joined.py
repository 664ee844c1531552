"""Find the parts of an Ogg or MP3 file that was joined end to end, as a radio capture is.

libsndfile would stop, in silence, at the end of the first.
"""

import os
from typing import IO

_OGG_HEADER, _FIRST_PAGE = 27, 2
_XING_FRAMES, _XING_BYTES = 1, 2
_ID3V1 = 128


def xing_header(file: IO[bytes], start: int) -> tuple[int, bytes]:
    """Where the MP3 frames begin, past any ID3 tag at `start`, and the Xing header's fields if they have one."""
    file.seek(start)
    head = file.read(10)
    if head.startswith(b"ID3"):
        start += 10 + sum(byte << shift for byte, shift in zip(head[6:], (21, 14, 7, 0), strict=False))
    file.seek(start)
    frame = file.read(64)
    at = max(frame.find(b"Xing"), frame.find(b"Info"))
    return start, frame[at + 4 :] if at >= 0 and frame[0] == 0xFF else b""


def _next_mp3(file: IO[bytes], start: int) -> int | None:
    first_frame, fields = xing_header(file, start)
    if len(fields) < 12 or not fields[3] & _XING_BYTES:
        return None
    end = first_frame + max(1, int.from_bytes(fields[8:12] if fields[3] & _XING_FRAMES else fields[4:8]))
    file.seek(end)
    end += _ID3V1 * (file.read(3) == b"TAG")
    file.seek(xing_header(file, end)[0])
    sync = file.read(2)
    return end if sync >= b"\xff\xe0" else None


def _next_ogg(file: IO[bytes], start: int) -> int | None:
    file.seek(start)
    past_first_pages = False
    while len(header := file.read(_OGG_HEADER)) == _OGG_HEADER and header.startswith(b"OggS"):
        if header[5] & _FIRST_PAGE and past_first_pages:
            return file.tell() - _OGG_HEADER
        past_first_pages |= not header[5] & _FIRST_PAGE
        file.seek(sum(file.read(header[26])), os.SEEK_CUR)
    return None


def part_end(file: IO[bytes], start: int) -> int:
    """Where the part that begins at `start` ends. For an ordinary file that is the file's end."""
    return _next_ogg(file, start) or _next_mp3(file, start) or file.seek(0, os.SEEK_END)

"""Tell a container by its first bytes.

FFmpeg could probe for itself, but it takes some raw samples for MP3 or GSM, and some of its formats
open other files. So it is always told which of these to read.
"""

import re
from collections.abc import Callable
from typing import IO, NamedTuple

from evenvoice.io.audio import wav_parser

SIGNATURE_BYTES = 12  # Enough to show any signature.
PROBE_BYTES = 1 << 14  # Enough to recognize a format that has no signature.


class Container(NamedTuple):
    name: str
    demuxer: str  # FFmpeg's.


WAV = Container("WAV", "wav")
MP3 = Container("MP3", "mp3")
AAC = Container("AAC", "aac")
_SIGNATURES = {  # Each is long enough that raw samples will not match it by chance.
    b"(%s)....WAVE" % b"|".join(wav_parser.MAGIC): WAV,
    rb"ID3[\x02-\x04]\0": MP3,
    rb"\x1a\x45\xdf\xa3": Container("WebM", "matroska"),
    rb"....(ftyp|moov|mdat|wide)": Container("M4A", "mov"),
    rb"fLaC": Container("FLAC", "flac"),
    rb"OggS": Container("Ogg", "ogg"),
    rb"FORM....AIF": Container("AIFF", "aiff"),
    rb"NIST_1A": Container("NIST SPHERE", "nistsphere"),
    rb"caff\0\x01": Container("CAF", "caf"),
    rb"riff\x2e\x91\xcf\x11": Container("W64", "w64"),
    rb"\.snd": Container("Sun AU", "au"),
    rb"RIFF....AVI ": Container("AVI", "avi"),
    rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11": Container("WMA", "asf"),
    rb"#!AMR": Container("AMR", "amr"),
    rb"FLV\x01.\0\0\0\x09": Container("FLV", "flv"),
    rb"wvpk": Container("WavPack", "wv"),
    rb"MAC .\x0f": Container("APE", "ape"),
    rb"ajkg[\0-\3]": Container("Shorten", "shn"),
    rb".(dss|ds2)\x01\0": Container("DSS", "dss"),
}

_MPEG_KBITS = {  # Bit rates of MPEG-1, by the header's version and layer fields.
    (3, 1): (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    (3, 2): (0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 0),
}
_MPEG_2_KBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_SYNC_FRAMES = 4  # A format with no signature is believed if this many frames follow one another.
_TS_PACKET_BYTES = 188  # Each MPEG-TS packet starts with the byte 0x47.
_GSM_FRAME_BYTES = 33  # Each GSM frame starts with the nibble 13.


def _mpeg_frame(header: bytes) -> int:
    """The length of the frame of layer II or III that starts so, or 0."""
    version, layer, rate = header[1] >> 3 & 3, header[1] >> 1 & 3, header[2] >> 2 & 3
    if header[:2] < b"\xff\xe0" or version == 1 or layer not in (1, 2) or rate == 3:
        return 0
    bits = 1000 * _MPEG_KBITS.get((version, layer), _MPEG_2_KBITS)[header[2] >> 4]
    samples = 576 if layer == 1 and version != 3 else 1152
    return bits and samples // 8 * bits // ((44100, 48000, 32000)[rate] >> (2, 0, 1, 0)[version]) + (header[2] >> 1 & 1)


def _adts_frame(header: bytes) -> int:
    length = int.from_bytes(header[3:6]) >> 5 & 0x1FFF
    valid = header[0] == 0xFF and header[1] & 0xF6 == 0xF0 and header[2] >> 2 & 15 < 13 and header[6] & 3 == 0
    return length if valid and 7 < length < PROBE_BYTES // _SYNC_FRAMES else 0


_FRAMED: dict[Container, Callable[[bytes], int]] = {MP3: _mpeg_frame, AAC: _adts_frame}


def _follow(head: bytes, at: int, frame: Callable[[bytes], int]) -> bool | None:
    """Whether frames of one kind follow one another from `at`. None if `head` ends too soon to tell."""
    kinds = set()
    for _ in range(_SYNC_FRAMES):
        if len(header := head[at : at + 7]) < 7:
            return None
        kinds.add((header[1], header[2] & 12))
        if not frame(header) or len(kinds) > 1:
            return False
        at += frame(header)
    return True


def is_undecided(head: bytes) -> bool:
    """Whether more bytes could change what `identify` says. Raw samples seldom need more than `SIGNATURE_BYTES`."""
    return len(head) < SIGNATURE_BYTES or any(_follow(head, 0, frame) is None for frame in _FRAMED.values())


def identify(head: bytes) -> Container | None:
    """What these bytes are beyond doubt, even if they were said to be raw samples."""
    signed = (container for signature, container in _SIGNATURES.items() if re.match(signature, head, re.DOTALL))
    framed = (container for container, frame in _FRAMED.items() if _follow(head, 0, frame))
    return next(signed, None) or next(framed, None)


def _guess(head: bytes) -> Container | None:
    """Formats that give themselves away less clearly: a capture that starts anywhere, or a short clip."""
    # Sync marks must be absent at another offset, here 5, or constant samples would pass for them.
    ts, gsm = _TS_PACKET_BYTES, _GSM_FRAME_BYTES
    if len(head) > ts * _SYNC_FRAMES and head[::ts].count(0x47) > 0.9 * len(head) / ts > head[5::ts].count(0x47):
        return Container("MPEG-TS", "mpegts")
    if head.startswith(b"\0\0\x01\xba") and head[4:5] >= b"\x21":
        return Container("MPEG", "mpeg")
    if head.startswith(b"\x0b\x77") and head.count(b"\x0b\x77") >= _SYNC_FRAMES:
        return Container("AC-3", "eac3")
    if len(head) >= gsm * _SYNC_FRAMES and {b >> 4 for b in head[::gsm]} == {13} != {b >> 4 for b in head[5::gsm]}:
        return Container("GSM", "gsm")
    for container, frame in _FRAMED.items():
        if len(head) > 7 and _follow(head, 0, frame) is None and head[frame(head) :][:2] == head[:2]:
            return container
        if any(_follow(head, sync.start(), frame) for sync in re.finditer(b"\xff[\xe2-\xfd]", head[:4096])):
            return container
    return None


def find(file: IO[bytes]) -> tuple[Container | None, int]:
    """A file's container, and where it starts: taggers put an ID3 tag in front of anything."""
    start = file.seek(0)
    while (head := file.read(PROBE_BYTES)).startswith(b"ID3") and identify(head) and len(head) > 10:
        size = sum((byte & 127) << shift for byte, shift in zip(head[6:10], (21, 14, 7, 0), strict=True))
        start = file.seek(start + 10 + size + (10 if head[5] & 16 else 0))
    return identify(head) or _guess(head) or (MP3 if start else None), start

"""Tell a container by its first bytes.

FFmpeg's probe is asked only about the formats that have no signature, since some others open further files.
"""

import io
import re
from contextlib import suppress
from typing import IO, NamedTuple

from evenvoice.io.audio import wav_parser

SIGNATURE_BYTES = 12  # Enough to show any signature.
PROBE_BYTES = 1 << 14  # Enough to recognize a format that has no signature.


class Container(NamedTuple):
    name: str
    demuxer: str  # FFmpeg's name for the format.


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

_PROBED = {
    each.demuxer: each
    for each in (
        MP3,
        AAC,
        Container("AC-3", "ac3"),
        Container("E-AC-3", "eac3"),
        Container("MPEG", "mpeg"),
        Container("MPEG-TS", "mpegts"),
    )
}
_SYNC_WORD = re.compile(rb"\xff[\xe2-\xfd]")  # Each frame of MP3 or AAC begins with this.
_SYNC_BYTES = 4096  # Three frames of the largest MP3.
_GSM = Container("GSM", "gsm")
_GSM_FRAME_BYTES = 33
_GSM_MARK = 13  # The first nibble of each frame.
_ID3_HEADER_BYTES = 10  # A footer has the same size.
_ID3_HAS_FOOTER = 0x10  # A flag in the header.


def is_undecided(head: bytes) -> bool:
    """Whether more bytes could change what `identify` says. Raw samples seldom need more than `SIGNATURE_BYTES`."""
    return len(head) < (_SYNC_BYTES if _SYNC_WORD.match(head) else SIGNATURE_BYTES)


def identify(head: bytes) -> Container | None:
    """The container, if these bytes show it surely enough to overrule a user who called them raw samples."""
    for signature, container in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return container
    return _probe(head) if _SYNC_WORD.match(head) else None


def _probe(head: bytes) -> Container | None:
    """FFmpeg's guess. It will guess on very little, so it is believed only if it can decode two frames."""
    import av  # It takes a tenth of a second to load.

    options = {"format_whitelist": ",".join(_PROBED), "protocol_whitelist": "none"}
    with suppress(av.FFmpegError, ValueError), av.open(io.BytesIO(head), "r", options=options) as media:
        decoded = 0
        for packet in media.demux(media.streams.audio):
            with suppress(av.FFmpegError):
                decoded += len(packet.decode())
            if decoded >= 2:
                return _PROBED[media.format.name]
    return None


def _is_gsm(head: bytes) -> bool:
    """FFmpeg's probe misses a short clip, and takes A-law's silence for GSM, since each of its bytes has the mark."""
    marks = {byte >> 4 for byte in head[::_GSM_FRAME_BYTES]}
    others = {byte >> 4 for byte in head[5::_GSM_FRAME_BYTES]}
    return len(head) >= 4 * _GSM_FRAME_BYTES and marks == {_GSM_MARK} and others != marks


def _id3_tag_bytes(head: bytes) -> int:
    """The whole size of an ID3v2 tag, whose header states the body's size in four bytes of seven bits."""
    body = sum((byte & 127) << shift for byte, shift in zip(head[6:10], (21, 14, 7, 0), strict=True))
    footer = _ID3_HEADER_BYTES if head[5] & _ID3_HAS_FOOTER else 0
    return _ID3_HEADER_BYTES + body + footer


def find(file: IO[bytes]) -> tuple[Container | None, int]:
    """A file's container, and where it starts: taggers put an ID3 tag in front of anything."""
    start = file.seek(0)
    head = file.read(PROBE_BYTES)
    while head.startswith(b"ID3") and identify(head) and len(head) > _ID3_HEADER_BYTES:
        start = file.seek(start + _id3_tag_bytes(head))
        head = file.read(PROBE_BYTES)
    container = identify(head) or (_GSM if _is_gsm(head) else _probe(head))
    return container or (MP3 if start else None), start

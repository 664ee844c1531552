"""Tell a container by its first bytes."""

import re
from typing import NamedTuple

from evenvoice.io.audio import wav_parser

HEAD = 12
"""Bytes that it takes."""


class Container(NamedTuple):
    name: str
    signature: bytes
    demuxer: str | None = None  # FFmpeg's, if libsndfile cannot read the container.


WAV = Container("WAV", b"(%s)....WAVE" % b"|".join(wav_parser.MAGIC))
_SURE = (
    WAV,
    Container("WebM", rb"\x1a\x45\xdf\xa3", "matroska"),
    Container("M4A", rb"....ftyp", "mov"),
    Container("FLAC", rb"fLaC"),
    Container("Ogg", rb"OggS"),
    Container("MP3", rb"ID3[\x02-\x04]\0"),
    Container("AIFF", rb"FORM....AIF"),
    Container("NIST SPHERE", rb"NIST_1A"),
    Container("CAF", rb"caff\0\x01"),
    Container("W64", rb"riff\x2e\x91\xcf\x11"),
    Container("Sun AU", rb"\.snd"),
)
"""Signatures long enough that raw samples will not match one by chance."""


def identify(head: bytes) -> Container | None:
    return next((container for container in _SURE if re.match(container.signature, head, re.DOTALL)), None)

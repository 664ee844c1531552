"""Decode a seekable audio file block by block, with whichever decoder its content calls for."""

import os
import re
from collections.abc import Generator
from typing import IO, Any

import numpy as np
import soundfile

from evenvoice.errors import AudioError
from evenvoice.io.audio import containers, joined
from evenvoice.io.audio.channels import Block
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import PcmDecoder
from evenvoice.io.audio.wav_parser import CompressedWavError

Decoded = Generator[tuple[int, Block], None, bool]
"""Yields the rate and (samples, channels) blocks, and returns whether the file was whole."""

_BYTES = 1 << 18
_SAMPLES = 1 << 16
_UNKNOWN_LENGTH = 2**62
_STRETCH, _ID3V1 = 40, 128
"""The ratio of MP3's highest bit rate to its lowest, and the size of the tag that is sought at the end."""
_CUT_SHORT = re.compile(
    r"(SSND|Data Size|data) *: *\d+ \(should be|lacks an end-of-stream|without an End-Of-Stream", re.I
)
"""What libsndfile writes in its log, and nowhere else, when it meets a truncated AIFF, AU, WAV or Ogg."""


def decode(file: IO[bytes], options: InputOptions) -> Decoded:
    file.seek(0)
    head = file.read(containers.HEAD)
    if not head:
        raise AudioError("The audio is empty: it has no bytes. Check that the recording or the upload worked.")
    container = containers.identify(head)
    if container == containers.WAV or options.encoding is not None:
        try:
            return (yield from _decode_pcm(file, options))
        except CompressedWavError:
            pass
    elif container is not None and container.demuxer is not None:
        return (yield from _decode_with_av(file, container.name, container.demuxer))
    start, size, whole = 0, file.seek(0, os.SEEK_END), True
    while start < size:
        end = joined.part_end(file, start)
        whole &= yield from _decode_with_libsndfile(file, start, end, container)
        start = end
    return whole


def _decode_pcm(file: IO[bytes], options: InputOptions) -> Decoded:
    file.seek(0)
    decoder, last = PcmDecoder(options), False
    while not last:
        data = file.read(_BYTES)
        last = not data
        block = decoder.feed(data, last)
        if block is not None and decoder.format is not None:
            yield decoder.format.rate, block
    return not decoder.cut_short


class _Part:
    """A span of a file. It has no name, from which soundfile would guess at the format.

    An MP3 with no length in its header is made to seem `stretch` times its size. libsndfile estimates
    its length from the first frame's bit rate and stops there, so that estimate must not be short.
    """

    def __init__(self, file: IO[bytes], start: int, end: int, stretch: int = 1) -> None:
        self._file, self._start, self._size, self._at = file, start, end - start, 0
        self._seeming = self._size if stretch == 1 else stretch * (self._size + _ID3V1)

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self._seeming)[whence])
        return self._at

    def read(self, size: int) -> bytes:
        if self._at >= self._size:
            data = bytes(min(size, _ID3V1)) if self._seeming - _ID3V1 <= self._at < self._seeming else b""
        else:
            self._file.seek(self._start + self._at)
            data = self._file.read(min(size, self._size - self._at))
        self._at += len(data)
        return data


class _ForwardOnly(soundfile.SoundFile):
    def seekable(self) -> bool:
        """soundfile seeks around each read, which makes MP3 click and a FLAC of unknown length fail."""
        return False


def _decode_with_libsndfile(file: IO[bytes], start: int, end: int, container: containers.Container | None) -> Decoded:
    file.seek(start)
    stated = True
    promised = re.search(rb"sample_count -i (\d+)", file.read(1024))  # By a SPHERE header.
    try:
        sound = _ForwardOnly(_Part(file, start, end))
        if sound.format == "MP3" and not joined.xing_header(file, start)[1]:
            sound.close()
            sound, stated = _ForwardOnly(_Part(file, start, end, _STRETCH)), False
    except soundfile.SoundFileError as error:
        if container is not None:
            reason = getattr(error, "error_string", error)
            raise AudioError(f"This {container.name} file cannot be decoded ({reason}). Export it again.") from None
        raise AudioError(
            "This is not an audio file of a known format. Use WAV, FLAC, Ogg, MP3, AIFF, SPHERE, WebM or M4A; "
            "for raw samples, give sample_rate and encoding."
        ) from None
    with sound:
        count, failed = 0, False
        while not failed:
            block = np.full((max(1024, _SAMPLES // sound.channels), sound.channels), np.nan, np.float32)
            try:
                block = sound.read(out=block)
            except soundfile.SoundFileError:
                block, failed = block[: np.count_nonzero(~np.isnan(block[:, 0]))], True
            yield sound.samplerate, block
            count += len(block)
            if not len(block):
                break
        expected = int(promised[1]) if promised and sound.format == "NIST" else sound.frames
        return not (failed or (stated and count < expected < _UNKNOWN_LENGTH) or _CUT_SHORT.search(sound.extra_info))


def _decode_with_av(file: IO[bytes], name: str, demuxer: str) -> Decoded:
    try:
        import av
    except ImportError:
        raise AudioError(
            f"This is {name}, which needs the av extra. Install evenvoice[av], or convert the file to WAV or FLAC."
        ) from None
    file.seek(0)
    seconds, promised = 0.0, 0.0
    try:
        # The demuxer is named, and no protocol is allowed, so that a file cannot make FFmpeg open another.
        source: Any = _Part(file, 0, file.seek(0, os.SEEK_END))
        with av.open(
            source, "r", format=demuxer, options={"protocol_whitelist": "none"}, metadata_errors="ignore"
        ) as media:
            if not media.streams.audio:
                raise AudioError(f"This {name} file has no audio track. Send one that has.")
            stream, resampler = media.streams.audio[0], av.AudioResampler(format="fltp")
            if stream.duration and stream.time_base:
                promised = float(stream.duration * stream.time_base)
            elif len(media.streams) == 1:
                promised = (media.duration or 0) / av.time_base
            for frame in media.decode(stream):
                for planar in resampler.resample(frame):
                    seconds += planar.samples / planar.sample_rate
                    yield planar.sample_rate, np.asarray(planar.to_ndarray().T, np.float32)
    except AudioError:
        raise
    except (av.FFmpegError, ValueError, OSError) as error:
        if not seconds:
            raise AudioError(f"This {name} file cannot be decoded ({error}). Export it again.") from None
        return False
    return seconds + 0.2 > promised

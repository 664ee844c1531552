"""Decode a seekable audio file block by block, with whichever decoder its content calls for."""

import os
import re
from collections.abc import Generator
from typing import IO, Any

import numpy as np
import soundfile

from evenvoice.audio import containers
from evenvoice.audio.channels import Block
from evenvoice.audio.options import InputOptions
from evenvoice.audio.stream import PcmDecoder
from evenvoice.audio.wav import CompressedWavError
from evenvoice.errors import AudioError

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
    return (yield from _decode_with_libsndfile(file, container))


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


class _Nameless:
    """A file without its name, from which soundfile would guess at the format."""

    def __init__(self, file: IO[bytes]) -> None:
        self.read, self.tell, self._file = file.read, file.tell, file

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):  # A damaged header can point anywhere.
            return -1


class _Stretched(_Nameless):
    """An MP3 that seems far larger than it is.

    With no length in its header, libsndfile estimates one from the first frame's bit rate, and stops
    there. This makes the estimate too long for any variable rate, so reading stops at the true end.
    """

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self._end = _STRETCH * (file.seek(0, os.SEEK_END) + _ID3V1)
        self.read = lambda size=-1: bytes(size) if file.tell() >= self._end - _ID3V1 else file.read(size)
        file.seek(0)

    def seek(self, offset: int, whence: int = 0) -> int:
        return super().seek(self._end + offset) if whence == os.SEEK_END else super().seek(offset, whence)


def _states_length(mp3: IO[bytes]) -> bool:
    """Whether the first frame, after any ID3 tag, is a Xing header."""
    mp3.seek(0)
    head = mp3.read(10)
    if head.startswith(b"ID3"):
        mp3.seek(sum(byte << shift for byte, shift in zip(head[6:], (21, 14, 7, 0), strict=False)), os.SEEK_CUR)
    return re.search(b"Xing|Info", mp3.read(64)) is not None


class _ForwardOnly(soundfile.SoundFile):
    def seekable(self) -> bool:
        """soundfile seeks around each read, which makes MP3 click and a FLAC of unknown length fail."""
        return False


def _decode_with_libsndfile(file: IO[bytes], container: containers.Container | None) -> Decoded:
    file.seek(0)
    stated = True
    promised = re.search(rb"sample_count -i (\d+)", file.read(1024))  # By a SPHERE header.
    file.seek(0)
    try:
        sound = _ForwardOnly(_Nameless(file))
        if sound.format == "MP3":
            sound.close()
            stated = _states_length(file)
            file.seek(0)
            sound = _ForwardOnly(_Nameless(file) if stated else _Stretched(file))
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
        source: Any = _Nameless(file)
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

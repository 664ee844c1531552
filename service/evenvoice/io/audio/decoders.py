"""Decode a seekable audio file block by block, with whichever decoder its content calls for."""

import os
from collections.abc import Callable
from types import SimpleNamespace
from typing import IO

import soundfile

from evenvoice.errors import AudioError
from evenvoice.io.audio import containers
from evenvoice.io.audio.blocks import Decoded
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import PcmDecoder
from evenvoice.io.audio.wav_parser import CompressedWavError

_BLOCK_BYTES = 1 << 18
_BLOCK_SAMPLES = 1 << 16
_NOT_AUDIO = (
    "This is not an audio file of a known format. Use WAV, FLAC, Ogg, MP3, WebM, M4A or another that "
    "docs/inputs.md lists; for raw samples, give sample_rate and encoding."
)


def decode(file: IO[bytes], options: InputOptions) -> Decoded:
    """Our own parser for plain samples, FFmpeg for all else, and libsndfile for the old formats that FFmpeg lacks."""
    if not file.seek(0, os.SEEK_END):
        raise AudioError("The audio is empty: it has no bytes. Check that the recording or the upload worked.")
    container, start = containers.find(file)
    if container == containers.WAV or options.encoding is not None:
        try:
            return (yield from _decode_pcm(file, start if container == containers.WAV else 0, options))
        except CompressedWavError:
            pass
    if container is None:
        return (yield from _decode_with_libsndfile(file, AudioError(_NOT_AUDIO)))
    from evenvoice.io.audio import ffmpeg  # It takes a tenth of a second to load.

    try:
        return (yield from ffmpeg.decode(file, start, container))
    except AudioError as error:
        return (yield from _decode_with_libsndfile(file, error))


def _decode_pcm(file: IO[bytes], start: int, options: InputOptions) -> Decoded:
    file.seek(start)
    decoder = PcmDecoder(options)
    last = False
    while not last:
        data = file.read(_BLOCK_BYTES)
        last = not data
        block = decoder.feed(data, last)
        if block is not None and decoder.format is not None:
            yield decoder.format.rate, block
    return not decoder.cut_short


def _decode_with_libsndfile(file: IO[bytes], otherwise: AudioError) -> Decoded:
    file.seek(0)
    # MP3, FLAC and Ogg are left to FFmpeg. libsndfile would take raw samples that begin with -1 for MP3.
    if file.read(3).startswith((b"\xff", b"ID3", b"fLa", b"Ogg")):
        raise otherwise
    file.seek(0)
    # The file's name is hidden, since libsndfile would guess the format from it.
    nameless = SimpleNamespace(read=file.read, seek=_clamped_seek(file), tell=file.tell)
    try:
        sound = soundfile.SoundFile(nameless)
    except soundfile.SoundFileError:
        raise otherwise from None
    with sound:
        try:
            while len(block := sound.read(_BLOCK_SAMPLES // sound.channels, "float32", always_2d=True)):
                yield sound.samplerate, block
        except soundfile.SoundFileError:
            return False
    return True


def _clamped_seek(file: IO[bytes]) -> Callable[[int, int], int]:
    """A damaged header can ask for any place, and an exception in libsndfile's callback would only be printed."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    return lambda offset, whence: file.seek(min(max(offset + (0, file.tell(), size)[whence], 0), size))

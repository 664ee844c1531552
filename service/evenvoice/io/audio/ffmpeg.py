"""Decode a container's audio with FFmpeg's libraries."""

import math
import os
import re
from collections.abc import Generator, Iterator
from itertools import chain, pairwise
from typing import IO, Any

import av
import numpy as np

from evenvoice.errors import AudioError
from evenvoice.io.audio.blocks import Block, Decoded
from evenvoice.io.audio.containers import AAC, MP3, WAV, Container
from evenvoice.presets import Seconds

_MUTE_RANGE: tuple[Seconds, Seconds] = (0.1, 3600)  # A jump in the timestamps of this size is filled with silence.
_LENGTH_TOLERANCE: Seconds = 0.2  # A track may fall this far short of its stated length and still count as whole.
_BLOCK_SAMPLES = 1 << 15
_TAG = re.compile(rb"ID3[\x02-\x04]\0|TAG")
_MAX_OGG_PAGE_BYTES = 1 << 16
_FIRST_PAGE = 2  # The flag in an Ogg page's header for the beginning of a stream.
_LAST_PAGE = 4  # The flag for the end of a stream.
_OGG_HEADER_BYTES = 27  # A page's header, up to its table of segment sizes.


class _Span:
    """Part of a file, as FFmpeg reads it."""

    def __init__(self, file: IO[bytes], start: int, end: int) -> None:
        self._file = file
        self._start = start
        self.size = max(end - start, 0)
        self._at = 0

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(0, offset + (0, self._at, self.size)[whence])
        return self._at

    def read(self, size: int) -> bytes:
        self._file.seek(self._start + min(self._at, self.size))
        data = self._file.read(max(min(size, self.size - self._at), 0))
        self._at += len(data)
        return data


def decode(file: IO[bytes], start: int, container: Container) -> Decoded:
    """The default audio track. An `AudioError` comes before the first samples, or not at all."""
    ends = list(_links(file, start)) if container.demuxer == "ogg" else []
    ends.append(file.seek(0, os.SEEK_END))
    whole = yield from _decode_span(_Span(file, start, ends[0]), container)
    for link in pairwise(ends):
        try:
            whole &= yield from _decode_span(_Span(file, *link), container)
        except AudioError:
            whole = False
    return whole


def _links(file: IO[bytes], start: int) -> Iterator[int]:
    """Where each later stream of a chained Ogg begins. FFmpeg stops at one whose rate or channels differ."""
    file.seek(start)
    opening = True
    while len(header := file.read(_OGG_HEADER_BYTES)) == _OGG_HEADER_BYTES and header.startswith(b"OggS"):
        if header[5] & _FIRST_PAGE and not opening:
            yield file.tell() - len(header)
        opening = bool(header[5] & _FIRST_PAGE)
        file.seek(sum(file.read(header[26])), os.SEEK_CUR)


def _decode_span(source: Any, container: Container) -> Decoded:
    options = {"protocol_whitelist": "none"}  # So a file cannot make FFmpeg open another, or an address.
    try:
        media = av.open(source, "r", format=container.demuxer, options=options, metadata_errors="ignore")
    except (av.FFmpegError, ValueError) as error:
        raise _undecodable(container, error) from None
    with media:
        if not media.streams.audio:
            raise AudioError(f"This {container.name} file has no audio track. Send one that has.")
        track = _Track(media)
        yield from _in_blocks(track.read())
        if track.fault and not track.seconds:
            raise _undecodable(container, track.fault)
        # Where a format states no length, FFmpeg's is a guess from the bit rate.
        short = container not in (MP3, AAC, WAV) and track.seconds + _LENGTH_TOLERANCE < track.stated_seconds
        return not (track.fault or short or _lacks_its_end(source, container))


def _undecodable(container: Container, error: Exception) -> AudioError:
    reason = getattr(error, "strerror", error)
    return AudioError(f"This {container.name} file cannot be decoded ({reason}). Export it again.")


class _Track:
    def __init__(self, media: Any) -> None:
        streams = media.streams.audio
        self._media = media
        self._stream = stream = max(streams, key=lambda each: bool(each.disposition & av.stream.Disposition.default))
        self.seconds = 0.0
        self.stated_seconds = 0.0
        self.fault: Exception | None = None
        self._end = math.inf
        if stream.duration and stream.time_base:
            self.stated_seconds = float(stream.duration * stream.time_base)
        elif len(media.streams) == 1:
            self.stated_seconds = (media.duration or 0) / av.time_base - (media.start_time or 0) / av.time_base

    def _keep_the_end(self, packet: Any) -> None:
        """FFmpeg trims too much from ALAC and from a short Vorbis, so those are cut at their stated length here."""
        if packet.has_sidedata("skip_samples") and self._stream.codec_context.name in ("alac", "vorbis"):
            trims = packet.get_sidedata("skip_samples")
            if self.stated_seconds and any(bytes(trims)[4:8]) and self._media.format.name in ("caf", "ogg"):
                trims.update(bytes(trims)[:4] + bytes(6))
                packet.set_sidedata(trims)
                self._end = self.stated_seconds

    def _frames(self) -> Iterator[Any]:
        """A packet that cannot be decoded is passed over. It is no fault at the very start, or if it is a tag."""
        for packet in self._media.demux(self._stream):
            self._keep_the_end(packet)
            try:
                frames = packet.decode()
            except av.FFmpegError as error:
                if not _TAG.search(bytes(packet)):
                    self.fault = error
            else:
                if frames and not self.seconds:
                    self.fault = None
                yield from frames

    def read(self) -> Iterator[tuple[int, Block]]:
        due = None
        try:
            for frame in self._frames():
                rate = frame.sample_rate
                channels = frame.layout.nb_channels
                gap = 0 if due is None or frame.time is None else frame.time - due
                due = None if frame.time is None else frame.time + frame.samples / rate
                missing = round(gap * rate) if _MUTE_RANGE[0] < gap < _MUTE_RANGE[1] else 0
                kept = round(min(frame.samples, max(self._end - self.seconds, 0) * rate))
                self.seconds += (missing + kept) / rate
                for at in range(0, missing, _BLOCK_SAMPLES):
                    yield rate, np.zeros((min(_BLOCK_SAMPLES, missing - at), channels), np.float32)
                yield rate, _as_floats(frame, channels)[:kept]
        except (av.FFmpegError, ValueError, IndexError, ZeroDivisionError) as error:
            self.fault = error


def _as_floats(frame: Any, channels: int) -> Block:
    """FFmpeg's own converter takes longer than decoding FLAC does."""
    values = frame.to_ndarray()
    floats = (values.T if frame.format.is_planar else values.reshape(-1, channels)).astype(np.float32, order="C")
    if values.dtype.kind != "f":
        floats *= 2.0 ** (1 - 8 * values.itemsize)
    return floats - 1 if values.dtype.kind == "u" else floats


def _in_blocks(frames: Iterator[tuple[int, Block]]) -> Generator[tuple[int, Block], None, None]:
    """A codec's frames are too short to be worth a push each."""
    held: list[Block] = []
    shape = (0, 0)
    count = 0
    for rate, block in chain(frames, [(0, np.empty((0, 0), np.float32))]):
        if held and (count >= _BLOCK_SAMPLES or shape != (rate, block.shape[1])):
            yield shape[0], np.concatenate(held)
            held, count = [], 0
        held.append(block)
        shape = (rate, block.shape[1])
        count = count + len(block)


def _lacks_its_end(source: _Span, container: Container) -> bool:
    """Detect truncation in the formats for which FFmpeg reports the length that is there, and not the stated one."""
    source.seek(0)
    head = source.read(64)
    if container == WAV:
        return source.size + 8 < int.from_bytes(head[4:8], "little") < 1 << 30
    if container == MP3:
        sizes = re.search(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0f]....(....)", head, re.DOTALL)
        return sizes is not None and source.size < int.from_bytes(sizes[1])
    if container.demuxer == "ogg":
        source.seek(-_MAX_OGG_PAGE_BYTES, os.SEEK_END)
        page = source.read(_MAX_OGG_PAGE_BYTES).rpartition(b"OggS\0")[2]
        return len(page) < 22 or not page[0] & _LAST_PAGE or len(page) < 22 + page[21] + sum(page[22:][: page[21]])
    return False

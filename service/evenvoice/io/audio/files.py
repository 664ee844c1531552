"""The one way in for recordings: a path, an open file or a pipe, to blocks of samples."""

import io
import math
import os
import shutil
import tempfile
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain, groupby
from typing import IO, cast

import numpy as np
import soxr

from evenvoice.config import check_layout_fits
from evenvoice.engine.front import mixing
from evenvoice.engine.front.mixing import Block
from evenvoice.engine.front.samples import check_floats
from evenvoice.errors import AudioError, AudioWarning, LimitError
from evenvoice.io.audio import containers, decoders
from evenvoice.io.audio.options import Encoding, InputOptions
from evenvoice.io.audio.stream import StreamDecoder, checked_file_rate
from evenvoice.io.seeking import can_seek

Source = str | os.PathLike[str] | IO[bytes]
_Blocks = Generator[tuple[int, Block], None, None]
_STEREO = 2


class Recording:
    """Float blocks at `rate`, to be read once: mono, or with a layout all channels. Then `warnings` is complete."""

    def __init__(self, file: IO[bytes], options: InputOptions, max_seconds: float) -> None:
        self.warnings: list[str] = []
        self.channels = 0  # That the recording itself has.
        self._options, self._max_seconds = options, max_seconds
        blocks = self._from_file(file) if can_seek(file) else self._from_pipe(file)
        self.close = blocks.close
        self.rate, first = next(blocks, (0, None))
        if first is None:
            raise AudioError("The file holds no audio. Check that the recording worked.")
        self._blocks = chain([first], (block for _, block in blocks))
        if self.channels > _STEREO and options.channel is None and not options.layout and options.warn_of_mixing:
            self.warnings.append(
                f"The {self.channels} channels were averaged. With a layout, a device's microphones are steered at the "
                "talker, and its own sound is cancelled. `evenvoice channels` proposes one."
            )
        if options.sample_rate not in (None, self.rate):
            self.warnings.append(f"The file states {self.rate} Hz, so sample_rate={options.sample_rate} was ignored.")

    def __iter__(self) -> Iterator[Block]:
        return self._blocks

    def _decoded(self, file: IO[bytes]) -> Iterator[tuple[int, Block]]:
        seconds = 0.0

        def whole() -> Iterator[tuple[int, Block]]:
            if not (yield from decoders.decode(file, self._options)):
                self._warn_cut_short(seconds)

        for rate, block in _in_first_format(whole(), self._options.layout):
            seconds += len(block) / rate
            if seconds > self._max_seconds:
                raise LimitError(f"The audio is longer than the limit of {self._max_seconds:g} s. Send it in parts.")
            yield rate, block

    def _warn_cut_short(self, seconds: float) -> None:
        warning = f"The audio is truncated or damaged after {seconds:.2f} s. What came before was used."
        if warning not in self.warnings:
            self.warnings.append(warning)

    def _from_file(self, file: IO[bytes]) -> _Blocks:
        """Several channels are decoded twice: first to learn how to mix them."""
        blocks = self._decoded(file)
        if (first := next(blocks, None)) is None:
            return
        self.channels = first[1].shape[1]
        weights = mixing.named_weights(self.channels, self._options.channel, self._options.layout)
        blocks = chain([first], blocks)
        if weights is None:
            statistics = mixing.ChannelStatistics(first[0], first[1].shape[1])
            for _, block in blocks:
                statistics.add(block)
            weights, blocks = statistics.weights(), self._decoded(file)
        for rate, block in blocks:
            yield rate, mixing.mix(block, weights)

    def _from_pipe(self, pipe: IO[bytes]) -> _Blocks:
        """WAV and raw samples are passed on as they come. Other formats need the whole file."""
        data = pipe.read(containers.SIGNATURE_BYTES)
        if not data or (self._options.encoding is None and containers.identify(data) != containers.WAV):
            with tempfile.TemporaryFile() as copy:
                copy.write(data)
                shutil.copyfileobj(pipe, copy)
                yield from self._from_file(copy)
            return
        decoder, read, seconds = StreamDecoder(self._options), getattr(pipe, "read1", pipe.read), 0.0
        while True:
            block = decoder.feed(data, last=not data)
            if decoder.pcm.format is not None:
                seconds, self.channels = seconds + len(block) / decoder.pcm.format.rate, decoder.pcm.format.channels
                yield decoder.pcm.format.rate, block
            if not data:
                break
            data = read(1 << 16)
        if decoder.pcm.cut_short:
            self._warn_cut_short(seconds)


def _in_first_format(blocks: Iterator[tuple[int, Block]], layout: str | None) -> Iterator[tuple[int, Block]]:
    """Files that were joined end to end can change their rate or their channels part way."""
    wanted = None
    for (rate, width), part in groupby(blocks, lambda each: (checked_file_rate(each[0]), each[1].shape[1])):
        wanted = wanted or (rate, width)
        if layout:
            check_layout_fits(layout, width)
        resampler = soxr.ResampleStream(rate, wanted[0], wanted[1]) if rate != wanted[0] else None
        for _, block in part:
            if width != wanted[1]:
                block = np.repeat(block.mean(axis=1, keepdims=True), wanted[1], axis=1)
            yield wanted[0], resampler.resample_chunk(block) if resampler else block
        if resampler:
            yield wanted[0], resampler.resample_chunk(block[:0], last=True)


@contextmanager
def open_audio(source: Source, options: InputOptions, max_seconds: float = math.inf) -> Iterator[Recording]:
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            try:
                source = stack.enter_context(open(source, "rb"))
            except (OSError, ValueError) as error:
                reason = getattr(error, "strerror", error)
                raise AudioError(f"Cannot read {os.fspath(cast(str, source))}: {reason}. Check the path.") from None
        yield stack.enter_context(closing(Recording(source, options, max_seconds)))


def read_audio(
    source: Source | bytes,
    *,
    channel: int | None = None,
    sample_rate: int | None = None,
    encoding: Encoding | None = None,
    channels: int | None = None,
    layout: str | None = None,
) -> tuple[Block, int]:
    """A recording's samples, as one channel of float32, and its rate.

    With a `layout` they are (samples, channels), for a processor that has that layout.
    The format is told by content. `sample_rate`, `encoding` and `channels` describe raw samples. A
    truncated file gives what it holds, with an `AudioWarning`.
    """
    options = InputOptions(
        sample_rate=sample_rate, encoding=encoding, channels=channels, channel=channel, layout=layout
    )
    if isinstance(source, bytes | bytearray | memoryview):
        source = io.BytesIO(source)
    elif not isinstance(source, str | os.PathLike) and not hasattr(source, "seekable"):
        raise AudioError(f"Audio cannot be read from a {type(source).__name__}. Give a path, an open file or bytes.")
    with open_audio(source, options) as recording:
        samples = np.concatenate(list(recording))
    check_floats(samples)
    for warning in recording.warnings:
        warnings.warn(warning, AudioWarning, stacklevel=2)
    return samples, recording.rate

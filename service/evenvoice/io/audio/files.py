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
from evenvoice.engine.front.samples import check_floats
from evenvoice.errors import AudioError, AudioWarning, LimitError
from evenvoice.io.audio import containers, decoders
from evenvoice.io.audio.blocks import Block, select
from evenvoice.io.audio.options import Encoding, InputOptions
from evenvoice.io.audio.stream import StreamDecoder, checked_file_rate
from evenvoice.io.seeking import can_seek

_PIPE_READ_BYTES = 1 << 16

Source = str | os.PathLike[str] | IO[bytes]
_Blocks = Generator[tuple[int, Block], None, None]


class Recording:
    """Float blocks at `rate`, mono or (samples, channels). They can be read once, which completes `warnings`."""

    def __init__(self, file: IO[bytes], options: InputOptions, max_seconds: float) -> None:
        self.warnings: list[str] = []
        self.channels = 0  # How many the recording has, before any are chosen or mixed.
        self._options = options
        self._max_seconds = max_seconds
        blocks = self._from_file(file) if can_seek(file) else self._from_pipe(file)
        self.close = blocks.close
        self.rate, first = next(blocks, (0, None))
        if first is None:
            raise AudioError("The file holds no audio. Check that the recording worked.")
        self._blocks = chain([first], (block for _, block in blocks))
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
        """Channels that are to be mixed are decoded twice. The first pass finds the mixing weights."""
        blocks = self._decoded(file)
        first = next(blocks, None)
        if first is None:
            return
        rate = first[0]
        self.channels = first[1].shape[1]
        selected = (select(block, self._options) for _, block in chain([first], blocks))
        if self._options.mixed and select(first[1], self._options).ndim > 1:
            from evenvoice.engine.front.survey.recording import mixing_weights  # It imports Numba.

            weights = mixing_weights(selected, rate, self.channels)
            selected = (block @ weights for _, block in self._decoded(file))
        for block in selected:
            yield rate, block

    def _from_pipe(self, pipe: IO[bytes]) -> _Blocks:
        """WAV and raw samples are passed on as they come. Other formats need the whole file, and so does a mix."""
        data = pipe.read(containers.SIGNATURE_BYTES)
        is_plain = self._options.encoding is not None or containers.identify(data) == containers.WAV
        if not data or not is_plain or self._options.mixed:
            with tempfile.TemporaryFile() as copy:
                copy.write(data)
                shutil.copyfileobj(pipe, copy)
                yield from self._from_file(copy)
            return
        decoder = StreamDecoder(self._options)
        read = getattr(pipe, "read1", pipe.read)
        seconds = 0.0
        while True:
            block = decoder.feed(data, last=not data)
            if decoder.pcm.format is not None:
                seconds = seconds + len(block) / decoder.pcm.format.rate
                self.channels = decoder.pcm.format.channels
                yield decoder.pcm.format.rate, block
            if not data:
                break
            data = read(_PIPE_READ_BYTES)
        if decoder.pcm.cut_short:
            self._warn_cut_short(seconds)


def _in_first_format(blocks: Iterator[tuple[int, Block]], layout: str | None) -> Iterator[tuple[int, Block]]:
    """Files that were joined end to end can change their rate or their channels part way."""
    wanted = None
    for (rate, width), part in groupby(blocks, lambda each: (checked_file_rate(each[0]), each[1].shape[1])):
        wanted = wanted or (rate, width)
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

    With a `layout`, which may be "auto", they are (samples, channels), and a processor makes the most of them.
    The format is told by content. `sample_rate`, `encoding` and `channels` describe raw samples. A
    truncated file gives what it holds, with an `AudioWarning`.
    """
    options = InputOptions(
        sample_rate=sample_rate, encoding=encoding, channels=channels, channel=channel, layout=layout, mixed=not layout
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
    if layout and samples.ndim == 1:
        samples = samples[:, None]
    return samples, recording.rate

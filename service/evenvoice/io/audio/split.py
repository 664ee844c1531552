"""Lay the talkers' turns out as channels, each aligned with the input."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.stream.frames import Frames

_BLOCK_SAMPLES = 1 << 15
_SAMPLE_BYTES = np.dtype(np.float32).itemsize


@contextmanager
def audio_of(parts: Iterable[Frames], config: Config) -> Iterator[tuple[int, Iterator[Floats]]]:
    """The number of channels, and their blocks. With `split`, there is one for each talker, in their labels' order.

    That number is known only at the end, so each talker's samples wait in a temporary file. Mono input is one talker.
    """
    if not config.split:
        yield 1, (frames.audio for frames in parts)
        return
    with ExitStack() as held:
        files: dict[str, IO[bytes]] = {}
        open_turns: set[str] = set()
        mono = held.enter_context(tempfile.TemporaryFile())
        length = 0
        for frames in parts:
            length += len(frames.audio)
            for turn in frames.turns:
                if turn.speaker not in files:
                    files[turn.speaker] = held.enter_context(tempfile.TemporaryFile())
                if turn.speaker not in open_turns:
                    files[turn.speaker].seek(round(turn.start * config.output_rate) * _SAMPLE_BYTES)
                    open_turns.add(turn.speaker)
                files[turn.speaker].write(turn.frames.audio.tobytes())
                if turn.has_ended:
                    open_turns.remove(turn.speaker)
            if not files:
                mono.write(frames.audio.tobytes())
        channels = [files[label] for label in sorted(files, key=lambda label: (len(label), label))] or [mono]
        yield len(channels), _blocks(channels, length)


def _blocks(channels: list[IO[bytes]], length: int) -> Iterator[Floats]:
    for file in channels:
        file.seek(0)
    for start in range(0, length, _BLOCK_SAMPLES):
        block = np.zeros((len(channels), min(_BLOCK_SAMPLES, length - start)), np.float32)
        for file, row in zip(channels, block, strict=True):
            samples = np.frombuffer(file.read(row.nbytes), np.float32)
            row[: len(samples)] = samples
        yield block.T

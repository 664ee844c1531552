"""Resample and gather a recording that comes as blocks of samples."""

import math
from collections.abc import Iterable, Iterator

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.resample import Resampler


def at_output_rate(config: Config, blocks: Iterable[Floats]) -> Iterator[Floats]:
    """The same audio at the preset's rate, at which it takes little memory to hold. No block is empty."""
    return filter(len, _resampled(filter(len, blocks), config.sample_rate or config.output_rate, config.output_rate))


def _resampled(blocks: Iterable[Floats], rate: int, new_rate: int) -> Iterator[Floats]:
    if rate == new_rate:
        yield from blocks
        return
    resampler = None
    for block in blocks:
        resampler = resampler or Resampler(rate, new_rate, math.prod(block.shape[1:]))
        yield resampler.push(block)
    if resampler:
        yield resampler.push(block[:0], True)


def take(blocks: Iterator[Floats], samples: int) -> list[Floats]:
    """The next blocks, until they hold at least that many samples or run out."""
    taken = []
    while samples > 0 and (block := next(blocks, None)) is not None:
        taken.append(block)
        samples -= len(block)
    return taken


def trimmed(blocks: list[Floats], samples: int) -> list[Floats]:
    """What `take` gave, with the last block cut so that they hold at most that many samples."""
    excess = sum(map(len, blocks)) - samples
    if excess <= 0:
        return blocks
    return [*blocks[:-1], blocks[-1][:-excess]]

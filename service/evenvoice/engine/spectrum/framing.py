"""Cut a stream of samples into overlapping frames."""

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import Floats, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import segment, store
from evenvoice.engine.spectrum.fft import SIZE
from evenvoice.presets import Preset

# `samples` starts with the one before the frame, which pre-emphasis needs. `slide` reads on into `overrun`.
WINDOW = layout(samples=floats(SIZE), overrun=floats(SIZE // 2), length=integers(), hop=integers(), filled=integers())


def prepare(window: Record, preset: Preset) -> None:
    window.length, window.hop, window.filled = preset.window + 1, preset.hop, 1


@inline
def fill(window: Record, samples: Floats) -> int:
    """Take as many `samples` as the frame lacks, and return their number."""
    count, free = min(len(samples), window.length - window.filled), window.samples[window.filled :]
    for n in range(count):
        free[n] = samples[n]
    window.filled += count
    return int(count)


@inline
def is_full(window: Record) -> bool:
    return bool(window.filled == window.length)


@inline
def slide(window: Record) -> None:
    store(window.samples, segment(window.samples, window.hop, SIZE))
    window.filled -= window.hop

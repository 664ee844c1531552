"""Cut a stream of samples into overlapping frames, and keep the last few for the outputs that come later."""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, field, floats, record
from evenvoice.engine.spectrum.fft import SIZE
from evenvoice.presets import Preset

_HISTORY = 1152  # Samples kept before the frame in progress. The audio output reads from seven hops before it.
_SLACK = 1280  # Samples by which the frame advances before the buffer is moved back.


@record
class Window:
    samples: Floats = floats(_HISTORY + _SLACK + SIZE)
    origin: int = field(np.int64)  # The index in `samples` of the utterance's first sample. It soon turns negative.
    start: int = field(np.int64)  # The first sample of the frame in progress, counted from the utterance's first.
    heard: int = field(np.int64)  # Samples of this utterance so far.
    length: int
    hop: int
    overhang: int  # Samples by which the first frame starts before the utterance.


def prepare(window: Window, preset: Preset) -> None:
    window.length = preset.window
    window.hop = preset.hop
    window.overhang = preset.overhang
    window.start = -preset.overhang
    window.origin = _HISTORY + preset.overhang


@inline
def between(window: Window, start: int, end: int) -> Floats:
    """The utterance's samples from `start` to `end`. Those before its first are 0, unless they are mirrored."""
    return window.samples[window.origin + start : window.origin + end]


@inline
def fill(window: Window, samples: Floats) -> int:
    """Take as many `samples` as the frame lacks, and return their number."""
    free = between(window, window.heard, window.start + window.length)
    count = min(len(samples), len(free))
    for n in range(count):
        free[n] = samples[n]
    window.heard += count
    return int(count)


@kernel
def _mirror(window: Window) -> None:
    """Kaldi's `snip_edges=false`: an utterance is mirrored at both ends, so that every hop has a frame."""
    for n in range(window.start, window.start + window.length):
        source = n % (2 * window.heard)
        window.samples[window.origin + n] = window.samples[window.origin + min(source, 2 * window.heard - 1 - source)]


@inline
def complete(window: Window, ended: bool) -> bool:
    """Finish the frame in progress, if it has all the samples that it will get, and return whether it has."""
    if window.heard < window.start + window.length:
        if not (ended and window.overhang and window.heard >= window.start + window.length // 2):
            return False
        _mirror(window)
    elif window.start < 0:
        _mirror(window)
    return True


@inline
def slide(window: Window) -> None:
    window.start += window.hop
    if window.origin + window.start > _HISTORY + _SLACK:
        kept = between(window, window.start - _HISTORY, window.start + window.length - window.hop)
        for n in range(len(kept)):
            window.samples[n] = kept[n]
        window.origin = _HISTORY - window.start

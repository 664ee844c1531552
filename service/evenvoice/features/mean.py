"""Live mean normalization.

Recognizers are trained with each utterance's own mean removed. A plain running mean is a poor guess
at that: it swings with the share of silence, and starts from whatever came first. This one is the
mean of speech alone, drawn towards a usual channel while little has been heard, and then moved by
a fixed amount for the pauses that an utterance would hold.
"""

import numpy as np

from evenvoice.compiled.jit import kernel
from evenvoice.compiled.records import BANDS, Floats, Record, floats, layout
from evenvoice.compiled.simd import load, maximum, store, total

_PAUSES = (-1.65, -1.2)
"""Nepers by which an utterance's mean lies below the mean of its speech, in the lowest band and in the highest."""
_MEMORY = 1500
"""Speech frames."""
_LEVEL_PRIOR, _SHAPE_PRIOR = 5.0, 100.0
"""Speech frames' worth of belief in the guessed level, and in the usual channel's shape."""
_DEEPEST = -7.0
"""Nepers from the mean. A band that is emptier than this in one frame counts as this."""

LEARNED = layout(sum=floats(BANDS), mean=floats(BANDS), frames=floats())


def pause_offset(bands: int) -> Floats:
    return np.linspace(*_PAUSES, bands)


@kernel
def update(learned: Record, x: Floats, speech: float, usual: Floats, level_guess: Floats, used: Floats) -> None:
    """Take in log energies `x`, which are speech with probability `speech`, and set `learned.mean`."""
    average, keep = load(used) * (1 / total(load(used))), 1 - speech / _MEMORY
    prior = load(usual) + total(average * (load(level_guess) - load(usual)))
    heard = maximum(load(x), (load(learned.mean) if learned.frames > 1 else prior) + _DEEPEST)
    store(learned.sum, keep * load(learned.sum) + speech * heard)
    learned.frames = keep * learned.frames + speech
    doubt = max(1 - learned.frames / _MEMORY, 0.0)
    excess = load(learned.sum) - learned.frames * prior
    level = total(average * excess)
    shape = (excess - level) * (1 / (learned.frames + doubt * _SHAPE_PRIOR))
    store(learned.mean, load(used) * (prior + shape + level / (learned.frames + doubt * _LEVEL_PRIOR)))


@kernel
def forget(learned: Record, frames: float) -> None:
    """Keep the mean, but with no more weight than `frames` would give it."""
    if learned.frames > frames:
        store(learned.sum, load(learned.sum) * (frames / learned.frames))
        learned.frames = frames

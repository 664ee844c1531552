"""Live mean normalization.

Recognizers are trained with each utterance's own mean removed. A plain running mean is a poor guess
at that: it swings with the share of silence, and starts from whatever came first. This one is the
mean of speech alone, drawn towards a usual channel while little has been heard, and then moved by
a fixed amount for the pauses that an utterance would hold.
"""

import numpy as np

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import BANDS, Floats, Record, floats, layout
from evenvoice.engine.compiled.simd import load, maximum, store, total

_PAUSES = (-1.65, -1.2)
"""Nepers by which an utterance's mean lies below the mean of its speech, in the lowest band and in the highest."""
_MEMORY = 1500
"""Speech frames."""
_RECENT, _NEW_CHANNEL = 150, 1.5
"""While that many recent speech frames lie that many nepers from the mean, old ones are soon forgotten."""
_LEVEL_PRIOR, _SHAPE_PRIOR = 5.0, 170.0
"""Speech frames' worth of belief in the guessed level, and in the usual channel's shape."""
_NEW_SPEAKER = 150.0
"""Speech frames' worth of weight that the mean keeps when the speaker changes."""
_DEEPEST = -7.0
"""Nepers from the mean. A band that is emptier than this in one frame counts as this."""

LEARNED = layout(sum=floats(BANDS), mean=floats(BANDS), drift=floats(BANDS), frames=floats(), settled=floats())


def pause_offset(bands: int) -> Floats:
    return np.linspace(*_PAUSES, bands)


@kernel
def update(learned: Record, x: Floats, speech: float, usual: Floats, level_guess: Floats, used: Floats) -> None:
    """Take in log energies `x`, which are speech with probability `speech`, and set `learned.mean`."""
    average = load(used) * (1 / total(load(used)))
    prior = load(usual) + total(average * (load(level_guess) - load(usual)))
    before = load(learned.mean) if learned.frames > 1 else prior
    heard = maximum(load(x), before + _DEEPEST)
    drift = load(learned.drift) + speech / _RECENT * (heard - before - load(learned.drift))
    store(learned.drift, drift)
    keep = 1 - speech / (_MEMORY if total(average * drift * drift) < _NEW_CHANNEL**2 else _RECENT / 4)
    store(learned.sum, keep * load(learned.sum) + speech * heard)
    learned.frames = keep * learned.frames + speech
    doubt = keep * (1 - learned.settled) + 1e-6  # The priors are forgotten as the frames are.
    learned.settled = max(1 - doubt, 0.0)
    excess = load(learned.sum) - learned.frames * prior
    level = total(average * excess)
    shape = (excess - level) * (1 / (learned.frames + doubt * _SHAPE_PRIOR))
    store(learned.mean, load(used) * (prior + shape + level / (learned.frames + doubt * _LEVEL_PRIOR)))


@kernel
def meet_new_speaker(learned: Record) -> None:
    """Keep the mean, but with little weight."""
    if learned.frames > _NEW_SPEAKER:
        store(learned.sum, load(learned.sum) * (_NEW_SPEAKER / learned.frames))
        learned.frames = _NEW_SPEAKER

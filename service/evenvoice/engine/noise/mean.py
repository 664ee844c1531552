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

_PAUSES = (-1.9, -1.45)
"""Nepers by which an utterance's mean lies below the mean of its speech, in the lowest band and in the highest."""
_MEMORY, _HASTY_MEMORY = 1500, 37
"""Speech frames that the mean remembers: as a rule, and while it is wrong."""
_RECENT, _NEW_CHANNEL = 150, 1.5
"""While that many recent speech frames lie that many nepers from the mean, it is wrong."""
_LEVEL_PRIOR, _SHAPE_PRIOR = 5.0, 170.0
"""Speech frames' worth of belief in the guessed level, and in the usual channel's shape."""
_FIRST_FRAMES = 3.0
"""Until it has heard this much speech, the mean follows the guess."""
_NEW_SPEAKER = 20.0
"""Speech frames' worth of weight that the mean keeps when the speaker changes."""
_DEEPEST = -7.0
"""Nepers from the mean. A band that is emptier than this in one frame counts as this."""

LEARNED = layout(sum=floats(BANDS), mean=floats(BANDS), drift=floats(BANDS), frames=floats(), settled=floats())


def pause_offset(bands: int) -> Floats:
    return np.linspace(*_PAUSES, bands)


@kernel
def update(
    learned: Record, x: Floats, speech: float, usual: Floats, channel: Floats, over_channel: float, used: Floats
) -> bool:
    """Take in log energies `x`, which count as `speech` frames, and set `learned.mean`.

    Its level is guessed to lie `over_channel` nepers above the tracker's `channel`. Returns whether
    the mean is wrong, and so whatever was learned from frames that had it removed.
    """
    average = load(used) * (1 / total(load(used)))
    prior = load(usual) + total(average * (load(channel) - load(usual))) + over_channel
    before = load(learned.mean) if learned.frames > 1 else prior
    heard = maximum(load(x), before + _DEEPEST)
    drift = load(learned.drift) + speech / _RECENT * (heard - before - load(learned.drift))
    store(learned.drift, drift)
    wrong = total(average * drift * drift) > _NEW_CHANNEL**2
    keep = 1 - speech / (_HASTY_MEMORY if wrong else _MEMORY)
    store(learned.sum, keep * load(learned.sum) + speech * heard)
    learned.frames = keep * learned.frames + speech
    doubt = keep * (1 - learned.settled) + 1e-6  # The priors are forgotten as the frames are.
    learned.settled = max(1 - doubt, 0.0)
    excess = load(learned.sum) - learned.frames * prior
    level = total(average * excess)
    shape = (excess - level) * (1 / (learned.frames + doubt * _SHAPE_PRIOR))
    mean = load(used) * (prior + shape + level / (learned.frames + doubt * _LEVEL_PRIOR))
    # The guess wanders with whatever is heard. Once there has been speech, only speech may move the mean.
    pace = max(speech, 1 - learned.frames / _FIRST_FRAMES, 0.0)
    store(learned.mean, load(learned.mean) + pace * (mean - load(learned.mean)))
    return bool(wrong)


@kernel
def meet_new_speaker(learned: Record) -> None:
    """Keep the mean, but with little weight."""
    if learned.frames > _NEW_SPEAKER:
        store(learned.sum, load(learned.sum) * (_NEW_SPEAKER / learned.frames))
        learned.frames = _NEW_SPEAKER

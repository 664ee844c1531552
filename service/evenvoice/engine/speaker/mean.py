"""Live mean normalization, the log Mel form of cepstral mean normalization (CMN).

Recognizers are trained with each utterance's own mean removed. A plain running mean is a poor guess
at that: it swings with the share of silence, and starts from whatever came first. This one is the
mean of speech alone, drawn towards a usual channel while little has been heard, and then moved by
a fixed amount for the pauses that an utterance would hold.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip
from evenvoice.engine.compiled.records import BANDS, Floats, floats, record
from evenvoice.engine.compiled.simd import Vector, load, maximum, store, total
from evenvoice.engine.units import from_db

# An utterance's mean less the mean of its speech, in the lowest band and in the highest.
_PAUSE_OFFSETS = (from_db(-8.25), from_db(-6.3))
_MEMORY = 1500  # Speech frames that the mean remembers.
_MISMATCH_MEMORY = 37  # Speech frames that it remembers while recent speech has drifted from it.
_DRIFT_MEMORY = 150  # Speech frames over which that drift is averaged.
_MISMATCH_THRESHOLD = from_db(6.5)  # With a larger drift, as a root mean square over the bands, the mean is wrong.
_LEVEL_PRIOR = 5.0  # Speech frames' worth of belief in the guessed level.
_SHAPE_PRIOR = 170.0  # Speech frames' worth of belief in the usual channel's shape.
_FIRST_FRAMES = 3.0  # Until it has this many speech frames, the mean follows the guess.
_NEW_SPEAKER_FRAMES = 20.0  # The weight that the mean keeps when the speaker changes.
_FLOOR = from_db(-30.4)  # A band that lies further under the mean in one frame counts as this far.
# A band this far under the usual spectrum at the same level is absent. It fades out over the last 4.3 dB.
_ABSENT_DEPTH = from_db(21.7)
_BANDWIDTH_FRAMES = 10  # Speech frames before a band can be absent. With fewer, a vowel could pass for a telephone.


@record
class RunningMean:
    sum: Floats = floats(BANDS)  # Of the speech's log energies, with forgetting and with no prior.
    mean: Floats = floats(BANDS)
    drift: Floats = floats(BANDS)  # Recent speech less the mean.
    frames: float  # The weight of `sum`.
    settled: float  # The share of the priors that has been forgotten.


def pause_offset(bands: int) -> Floats:
    return np.linspace(*_PAUSE_OFFSETS, bands)


@inline
def _present_bands(learned: RunningMean, usual: Floats, average: Vector) -> Vector:
    """0 for a band that the audio lacks, and 1 for one that it has. The prior says nothing of an empty band."""
    gap = load(learned.sum) * (1 / learned.frames) - load(usual)
    return clip(gap - total(average * gap) + _ABSENT_DEPTH, 0, 1)


@inline
def update(
    learned: RunningMean, x: Vector, speech: float, usual: Floats, channel: Floats, over_channel: float, used: Floats
) -> bool:
    """Take in log energies `x`, which count as `speech` frames, and set `learned.mean`.

    The prior has the `usual` spectrum's shape, at a level `over_channel` above the tracker's `channel`. Returns True if
    recent speech has drifted from the mean. The caller should then forget the warp's statistics, since their frames
    had the wrong mean removed.
    """
    average = load(used) * (1 / total(load(used)))
    prior = load(usual) + total(average * (load(channel) - load(usual))) + over_channel
    before = load(learned.mean) if learned.frames > 1 else prior
    heard = maximum(x, before + _FLOOR)
    drift = load(learned.drift) + speech / _DRIFT_MEMORY * (heard - before - load(learned.drift))
    store(learned.drift, drift)
    present = _present_bands(learned, usual, average) if learned.frames > _BANDWIDTH_FRAMES else load(used)
    has_drifted = total(average * present * drift * drift) > _MISMATCH_THRESHOLD**2
    forgetting = 1 - speech / (_MISMATCH_MEMORY if has_drifted else _MEMORY)
    store(learned.sum, forgetting * load(learned.sum) + speech * heard)
    learned.frames = forgetting * learned.frames + speech
    prior_share = forgetting * (1 - learned.settled) + 1e-6  # The priors are forgotten as the frames are.
    learned.settled = max(1 - prior_share, 0.0)
    excess = load(learned.sum) - learned.frames * prior
    level = total(average * excess)
    shape = (excess - level) * (1 / (learned.frames + prior_share * (_SHAPE_PRIOR * present + 1e-9)))
    mean = load(used) * (prior + shape + level / (learned.frames + prior_share * _LEVEL_PRIOR))
    # The guess wanders with whatever is heard. Once there has been speech, only speech may move the mean.
    pace = max(speech, 1 - learned.frames / _FIRST_FRAMES, 0.0)
    store(learned.mean, load(learned.mean) + pace * (mean - load(learned.mean)))
    return bool(has_drifted)


@kernel
def discount_history(learned: RunningMean) -> None:
    """Leave so little weight on the past frames that the prior and the next words overrule them."""
    if learned.frames > _NEW_SPEAKER_FRAMES:
        store(learned.sum, load(learned.sum) * (_NEW_SPEAKER_FRAMES / learned.frames))
        learned.frames = _NEW_SPEAKER_FRAMES

"""What `focus="near"` remembers of the talker and of the bystander: a profile of each.

A profile is a running mean of the spectrum, the level, the voiceprint and the direct-to-reverberant ratio of the last
few seconds of speech that the focus network has given to it. It therefore follows a change of gain, of place or of
person. Silence leaves it as it was. A step, below, is one step of the network, which answers for 20 ms.
"""

import math

from evenvoice.engine.compiled.dense import LANES
from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import Floats, Record, floats, record
from evenvoice.engine.compiled.simd import Vector, load, rint, store, total
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.engine.units import from_db
from evenvoice.presets import Seconds

VOICEPRINT = 32  # Dimensions.
VOICE_WIDTH = LANES  # Units in the GRU that gives the voiceprint.
SCENE_WIDTH = 2 * LANES  # Units in the GRU that gives the verdicts.
STORED_STEPS = 100  # Between utterances the vectors are rounded to multiples of 1 / this, which keeps a state short.

MEMORY = 150  # Steps of speech that a profile remembers.
MAX_WEIGHT = 100.0  # The most weight that a profile has. A step of ordinary speech adds about a half.
HALF_CONFIDENCE = 10.0  # The weight at which a profile is half believed.
LOUDNESS_EXPONENT = 0.7  # A frame's weight goes as this power of its energy over the profile's.
LOUDNESS_RANGE = (from_db(-13.03), from_db(10.86))  # Bounds that ratio, so that one shout cannot take over a profile.
FIRST_LEVEL = from_db(13.03)  # Until a talker is heard, they are expected this far over the noise.
BYSTANDER_RATE = 0.02  # The share of the way that `Voices.bystander` follows the network's, in a step of speech.
# A frame enters the talker's profile as the probability that it is theirs rises between these. Under the first it adds
# nothing, so doubtful frames cannot pile up.
SURE = (0.5, 0.9)
# The bystander's profile asks for more, since a user who was taken into it would not get out again.
CERTAIN = (0.85, 0.98)

_HEARD_ALONE = 7.0  # The weight from which a bystander is dropped. Less can come from a user's first, weaker words.
_LEAST_DRR_GAP = 0.05  # A bystander's DRR lies at least this far under the talker's: 0.5 dB.
# A voice's own colour moves its DRR's estimate by about 3 dB, so neither the talker's DRR nor a fixed one is a safe
# measure. A voice is surely far if its DRR lies this much, 1.2 dB, under the mean of the talker's and 0.
_FAR_MARGIN = 0.12
# With a longer `Voices.solo`, one voice broke in on the other. One that was there from the start is heard sooner.
BROKE_IN: Seconds = 1.4
LONGEST_PAUSE: Seconds = 1.8  # This much of another's speech may fall between two of the talker's sentences.


@record
class Profile:
    spectrum: Floats = floats(FINE_BANDS)
    voiceprint: Floats = floats(VOICEPRINT)
    level: float
    drr: float  # In units of 10 dB.
    weight: float


@record
class Voices:
    talker: Profile
    others: Profile
    voice: Floats = floats(VOICE_WIDTH)  # The GRUs' memories. Without them, each utterance would begin in doubt.
    scene: Floats = floats(SCENE_WIDTH)
    bystander: float  # The recent probability that a bystander is present.
    overlap: float  # The evidence that a voice talks on under the talker's words. At 1, a bystander is found.
    remaining: float  # Seconds of the bystander's speech that will yet be dropped. 0 while none is known.
    quiet: float  # Seconds since any speech.
    solo: float  # Seconds for which the talker spoke with no voice under them, before the other began.
    solo_level: float  # The mean level of the speech that `solo` counts, in log power.
    alone: float  # Seconds for which the other voice has now gone on without the talker, less `focus.PATIENCE`.


@inline
def confidence(profile: Profile) -> float:
    return float(profile.weight / (profile.weight + HALF_CONFIDENCE))


@inline
def similarity(first: Record, second: Profile) -> float:
    """The cosine between two records' voiceprints, or 0 if one has none yet."""
    a, b = load(first.voiceprint), load(second.voiceprint)
    return float(total(a * b) / (max(math.sqrt(total(a * a)), 1e-3) * max(math.sqrt(total(b * b)), 1e-3)))


@inline
def level_or(profile: Profile, guess: float) -> float:
    """A profile's level in log power, or `guess` while it is empty."""
    return float(guess + min(profile.weight, 1.0) * (profile.level - guess))


@inline
def add(profile: Profile, speech: float, typical: float, frame: tuple[Vector, Vector, float, float]) -> None:
    """Take in a frame, which counts as `speech` steps if its level is the `typical` one, and for more if louder."""
    spectrum, voiceprint, level, drr = frame
    loudness = min(max(level - typical, LOUDNESS_RANGE[0]), LOUDNESS_RANGE[1])
    weight = speech * math.exp(LOUDNESS_EXPONENT * loudness)
    profile.weight *= 1 - speech / MEMORY
    share = weight / (profile.weight + weight + 1e-6)
    store(profile.spectrum, load(profile.spectrum) + share * (spectrum - load(profile.spectrum)))
    store(profile.voiceprint, load(profile.voiceprint) + share * (voiceprint - load(profile.voiceprint)))
    profile.level += share * (level - profile.level)
    profile.drr += share * (drr - profile.drr)
    profile.weight = min(profile.weight + weight, MAX_WEIGHT)


@inline
def has_heard_other(learned: Voices) -> bool:
    """Another voice must have talked on under the talker, and alone too, which babble and reverberation never do."""
    return learned.remaining > 0 and learned.others.weight > _HEARD_ALONE


@inline
def knows_bystander(learned: Voices, dereverberated: bool) -> bool:
    """Whether the other voice is to be dropped now.

    It is kept if one of the two broke in on the other, unless it was there first and is far by any measure. It is also
    kept if it is as near as the talker. If it may be near, it is dropped only for as long as the talker might be
    pausing. Behind an array's WPE every voice sounds near, so there its distance is not judged.
    """
    if not has_heard_other(learned):
        return False
    if dereverberated:
        return learned.solo <= BROKE_IN
    talker_drr = learned.talker.drr
    drr = learned.others.drr
    # The other voice was there first if the solo speech was nearer to its level than to the talker's.
    was_first = 2 * learned.solo_level < learned.talker.level + learned.others.level
    if learned.solo > BROKE_IN and not (was_first and drr < -_FAR_MARGIN):
        return False
    if drr > talker_drr - _LEAST_DRR_GAP:
        return learned.alone < 0  # `alone` is negative only if the voice was judged far before. DRR estimates wander.
    is_surely_far = drr < 0.5 * talker_drr - _FAR_MARGIN
    return is_surely_far or learned.alone < LONGEST_PAUSE


@inline
def forget_bystander(learned: Voices) -> None:
    learned.others.weight = learned.bystander = learned.overlap = learned.remaining = learned.quiet = 0
    learned.solo = learned.solo_level = learned.alone = 0
    store(learned.scene, 0)


@inline
def _round(values: Floats) -> None:
    store(values, rint(STORED_STEPS * load(values)) / STORED_STEPS)


@inline
def end_utterance(learned: Voices) -> None:
    for profile in (learned.talker, learned.others):
        _round(profile.spectrum)
        _round(profile.voiceprint)
    _round(learned.voice)
    _round(learned.scene)

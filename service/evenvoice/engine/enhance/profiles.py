"""What `focus="near"` remembers of the talker, and of the other voices: a profile of each.

A profile is a running mean of the spectrum, the level, the voiceprint and the direct-to-reverberant ratio of the
frames that the focus network has given to it. It lies outside the network's recurrent state. The talker's changes only
during speech, so a silence of any length leaves it as it was. Loud frames count for more, so a nearer voice takes
over a profile within a second or two, and a weaker one only slowly. A talker who is displaced in this way becomes the
first of the others. A run, below, is one run of the network, which answers for 20 ms.
"""

import math

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import Record, floats, layout
from evenvoice.engine.compiled.simd import Vector, load, rint, store, total
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS

VOICEPRINT = 32  # Dimensions.
MAX_WEIGHT = 100.0  # The most that a profile rests on. A run of the network on usual speech adds about a half.
HALF_CONFIDENCE = 10.0  # The weight at which a profile is half believed.
HEARD_WEIGHT = 5.0  # From this weight of the others' profile on, a bystander counts as found.
LOUDNESS_EXPONENT = 0.7  # A frame's weight goes as this power of its energy over the profile's.
LOUDNESS_RANGE = (-3.0, 2.5)  # Nepers. Bounds that ratio, so that one shout cannot take over a profile.
SURE = (0.5, 0.9)  # Probabilities that a frame is a profile's. Below the first it adds nothing, and so cannot pile up.
FIRST_LEVEL = 3.0  # Nepers over the noise at which a talker is expected, until one is heard.
OTHERS_FADING = 1 / 3000  # Share of their weight lost in a run, so that they are forgotten after some minutes of quiet.
# Weight lost in a run of another's speech. After ten minutes of it, the talker has left.
TALKER_FADING = MAX_WEIGHT / 30000
BYSTANDER_RATE = 0.02  # At which the belief that a bystander is present follows the network's, in a run of speech.
DISPLACING_RISE = 0.9  # Nepers. When the talker's level rises by this much, someone nearer has begun to speak.
ORDINARY_RISE = 0.004  # Nepers in a run of speech. A slower rise is one talker's own.
SETTLED_WEIGHT = 18.0  # With less, one stressed syllable could lift the level as far as a nearer voice does.
_STEPS = 100  # Per unit. A profile is rounded to these between utterances, which keeps a state short.

PROFILE = layout(
    spectrum=floats(FINE_BANDS), voiceprint=floats(VOICEPRINT), level=floats(), drr=floats(), weight=floats()
)
LEARNED = layout(
    talker=PROFILE,
    others=PROFILE,
    bystander=floats(),  # The recent probability that one is present.
    overlap=floats(),  # The same, over the talker's speech alone.
)


@inline
def confidence(profile: Record) -> float:
    return float(profile.weight / (profile.weight + HALF_CONFIDENCE))


@inline
def similarity(first: Record, second: Record) -> float:
    """The cosine between two records' voiceprints, or 0 if one has none yet."""
    a, b = load(first.voiceprint), load(second.voiceprint)
    return float(total(a * b) / (max(math.sqrt(total(a * a)), 1e-3) * max(math.sqrt(total(b * b)), 1e-3)))


@inline
def level_or(profile: Record, guess: float) -> float:
    """A profile's level in nepers, or `guess` while it is empty."""
    return float(guess + min(profile.weight, 1.0) * (profile.level - guess))


@inline
def add(profile: Record, speech: float, usual: float, frame: tuple[Vector, Vector, float, float]) -> None:
    """Take in a frame, which counts as `speech` runs if its level is the `usual` one."""
    spectrum, voiceprint, level, drr = frame
    weight = speech * math.exp(LOUDNESS_EXPONENT * min(max(level - usual, LOUDNESS_RANGE[0]), LOUDNESS_RANGE[1]))
    share = weight / (profile.weight + weight + 1e-6)
    store(profile.spectrum, load(profile.spectrum) + share * (spectrum - load(profile.spectrum)))
    store(profile.voiceprint, load(profile.voiceprint) + share * (voiceprint - load(profile.voiceprint)))
    profile.level += share * (level - profile.level)
    profile.drr += share * (drr - profile.drr)
    profile.weight = min(profile.weight + weight, MAX_WEIGHT)


@inline
def fade(learned: Record, others_speech: float) -> None:
    learned.talker.weight = max(learned.talker.weight - TALKER_FADING * others_speech, 0.0)
    learned.others.weight *= (1 - OTHERS_FADING) * (learned.others.weight > 1e-9)  # Subnormal numbers are slow.


@inline
def watch_for_nearer_voice(learned: Record, memory: Record, speech: float) -> None:
    """`memory.former_talker` is the talker's profile from before its level last began to rise.

    When the rise is detected, the talker's profile is a mix of both voices, so its weight is cut.
    """
    former = memory.former_talker
    former.level += ORDINARY_RISE * speech
    rise, settled = learned.talker.level - former.level, former.weight >= SETTLED_WEIGHT
    if settled and rise > DISPLACING_RISE and learned.others.weight < HEARD_WEIGHT:
        learned.others = former
        learned.talker.weight, learned.others.weight = HALF_CONFIDENCE, SETTLED_WEIGHT
    if not (settled and 0 < rise <= DISPLACING_RISE):
        memory.former_talker = learned.talker


@inline
def end_utterance(learned: Record) -> None:
    for profile in (learned.talker, learned.others):
        store(profile.spectrum, rint(_STEPS * load(profile.spectrum)) / _STEPS)
        store(profile.voiceprint, rint(_STEPS * load(profile.voiceprint)) / _STEPS)

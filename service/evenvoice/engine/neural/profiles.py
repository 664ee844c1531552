"""What `focus="near"` remembers of the talker, and of the other voices: a profile of each.

A profile is a running mean of the spectrum, the level, the voiceprint and the direct-to-reverberant ratio of the
frames that the focus network has given to it. It lies outside the network's recurrent state and changes only during
speech, so a silence of any length leaves the talker's as it was. Loud frames count for more, so a nearer voice takes
over a profile within a second or two, and a weaker one only slowly.
"""

import math

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import Record, floats, layout
from evenvoice.engine.compiled.simd import Vector, load, rint, store_row
from evenvoice.engine.estimate import POINTS

TALKER, OTHERS = range(2)
VOICEPRINT = 32  # Dimensions.
MEMORY = 100.0  # The most weight that a profile rests on. A run of the network on usual speech adds about a half.
HALF_CONFIDENCE = 10.0  # The weight at which a profile is half believed.
LOUDNESS_EXPONENT = 0.7  # A frame's weight goes as this power of its energy over the profile's.
LOUDNESS_RANGE = (-3.0, 2.5)  # Nepers. Bounds that ratio, so that one shout cannot take over a profile.
SURE = (0.5, 0.9)  # Probabilities that a frame is a profile's. Below the first it adds nothing, and so cannot pile up.
FIRST_LEVEL = 3.0  # Nepers over the noise at which a talker is expected, until one is heard.
OTHERS_FADING = 1 / 3000  # Share of their weight lost in a run, so that a minute of quiet says that they have left.
# Weight lost in a run of another's speech. After ten minutes of it, the talker has left.
TALKER_FADING = MEMORY / 30000
BYSTANDER_RATE = 0.02  # At which the belief that a bystander is present follows the network's, in a run of speech.
_STEPS = 100  # Per unit. A profile is rounded to these between utterances, which keeps a state short.

LEARNED = layout(
    spectrum=floats(2, POINTS),
    voiceprint=floats(2, VOICEPRINT),
    level=floats(2),
    drr=floats(2),
    weight=floats(2),
    bystander=floats(),  # The recent probability that one is present.
    overlap=floats(),  # The same, over the talker's speech alone.
)


@inline
def confidence(learned: Record, whose: int) -> float:
    return float(learned.weight[whose] / (learned.weight[whose] + HALF_CONFIDENCE))


@inline
def level_or(learned: Record, whose: int, guess: float) -> float:
    """A profile's level in nepers, or `guess` while it is empty."""
    return float(guess + min(learned.weight[whose], 1.0) * (learned.level[whose] - guess))


@inline
def add(learned: Record, whose: int, speech: float, usual: float, frame: tuple[Vector, Vector, float, float]) -> None:
    """Take in a frame, which counts as `speech` runs if its level is the `usual` one."""
    spectrum, voiceprint, level, drr = frame
    weight = speech * math.exp(LOUDNESS_EXPONENT * min(max(level - usual, LOUDNESS_RANGE[0]), LOUDNESS_RANGE[1]))
    share = weight / (learned.weight[whose] + weight + 1e-6)
    before, known = load(learned.spectrum, whose), load(learned.voiceprint, whose)
    store_row(learned.spectrum, whose, before + share * (spectrum - before))
    store_row(learned.voiceprint, whose, known + share * (voiceprint - known))
    learned.level[whose] += share * (level - learned.level[whose])
    learned.drr[whose] += share * (drr - learned.drr[whose])
    learned.weight[whose] = min(learned.weight[whose] + weight, MEMORY)


@inline
def fade(learned: Record, others_speech: float) -> None:
    learned.weight[TALKER] = max(learned.weight[TALKER] - TALKER_FADING * others_speech, 0.0)
    learned.weight[OTHERS] *= (1 - OTHERS_FADING) * (learned.weight[OTHERS] > 1e-9)  # Subnormal numbers are slow.


@inline
def end_utterance(learned: Record) -> None:
    for whose in (TALKER, OTHERS):
        store_row(learned.spectrum, whose, rint(_STEPS * load(learned.spectrum, whose)) / _STEPS)
        store_row(learned.voiceprint, whose, rint(_STEPS * load(learned.voiceprint, whose)) / _STEPS)

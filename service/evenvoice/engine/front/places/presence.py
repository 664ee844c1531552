"""A spatial VAD, for speech that the guide misses because the talker is no louder than the noise at one microphone.

Whitened by the noise's SCM, the talker's harmonics still stand out. So do a noise's own events, and the guide's
mask must therefore agree. This is the weaker evidence, and gives way while the guide hears speech itself.
"""

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import exp, log, ramp
from evenvoice.engine.compiled.records import Floats, floats, record
from evenvoice.engine.compiled.simd import Vector, load, maximum, sqrt, total
from evenvoice.engine.front.places.averages import follow_level
from evenvoice.engine.spectrum.fft import BINS

_OUTSTANDING = 3.0  # A bin half stands out when its whitened power is this many times its level, or 5 dB over it.
_SCORE_RATE = 0.5  # The score's step size in each hop.
_SCORE_RANGE = (0.025, 0.0375)  # From no speech to sure speech. Rain gives 0.01, and speech 3 dB under it 0.03 to 0.09.
_SETTLING_HOPS = (60.0, 90.0)  # The score comes into use over these hops. Before them the levels are still rising.
_GUIDE_ATTACK = 0.05  # The step sizes of `guide_speech` in each hop, up and down.
_GUIDE_RELEASE = 0.005


@record
class Presence:
    level: Floats = floats(BINS)  # The running mean of the whitened log power.
    score: float  # The recent share of the voiced band that both stands out and is speech by the guide's mask.
    guide_speech: float  # Near 1 while the guide has lately heard speech.
    hops: float  # Counted only until the levels have settled.
    talking: float  # The probability that someone speaks, by either evidence.


@inline
def speech_mask(presence: Presence, whitened: Vector, mask: Vector, talking: float, voiced_band: Floats) -> Vector:
    """The share of each bin's amplitude that is speech, given its `whitened` power.

    `mask` and `talking` are the guide's own answers. `voiced_band` has weights that sum to 1.
    """
    log_power = log(whitened)
    follow_level(presence.level, log_power)
    excess = exp(2 * (log_power - load(presence.level))) * (1 / _OUTSTANDING**2)
    stands_out = excess / (1 + excess)
    presence.score += _SCORE_RATE * (total(load(voiced_band) * stands_out * mask * mask) - presence.score)
    presence.hops = min(presence.hops + 1, _SETTLING_HOPS[1])
    spatial = ramp(presence.score, _SCORE_RANGE) * ramp(presence.hops, _SETTLING_HOPS) * (1 - presence.guide_speech)
    attack = _GUIDE_ATTACK * (talking - presence.guide_speech)
    presence.guide_speech += max(attack, -_GUIDE_RELEASE * presence.guide_speech)
    presence.talking = max(talking, spatial)
    return maximum(presence.talking * mask, spatial * stands_out * sqrt(sqrt(mask)))

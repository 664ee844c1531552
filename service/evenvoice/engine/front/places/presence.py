"""Find speech that the guide misses, where the talker is no louder than the noise at one microphone.

Whitened by the noise's covariance, the talker's harmonics still stand out. So do a noise's own events, and the guide's
mask must therefore agree. This is the weaker evidence, and gives way while the guide hears speech itself.
"""

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import exp, log, ramp
from evenvoice.engine.compiled.records import Floats, floats, record
from evenvoice.engine.compiled.simd import Vector, load, maximum, sqrt, store, total
from evenvoice.engine.spectrum.fft import BINS

_LEVEL_RATE = 0.03  # At which a bin's level follows its log power, in a hop.
_OUTSTANDING = 3.0  # A whitened power this far over its level, or 5 dB, is half believed.
_SCORE_RATE = 0.5
_SCORE_RANGE = (0.025, 0.0375)  # Rain alone gives 0.01, and speech 3 dB under it 0.03 to 0.09.
_SETTLING_HOPS = (60.0, 90.0)  # Until then the levels are still rising.
_GUIDE_RATES = (0.05, 0.005)  # At which the memory of the guide's speech rises and fades, in a hop.


@record
class Presence:
    level: Floats = floats(BINS)  # The running mean of the whitened log power.
    score: float
    guided: float  # Near 1 while the guide has lately heard speech.
    hops: float
    talking: float  # The probability that someone speaks, by either evidence.


@inline
def speech_share(presence: Presence, whitened: Vector, share: Vector, talking: float, voiced_band: Floats) -> Vector:
    """Of each bin's amplitude. `share` and `talking` are the guide's, and `voiced_band` has weights that sum to 1."""
    log_power = log(whitened)
    store(presence.level, load(presence.level) + _LEVEL_RATE * (log_power - load(presence.level)))
    excess = exp(2 * (log_power - load(presence.level))) * (1 / _OUTSTANDING**2)
    stands_out = excess / (1 + excess)
    presence.score += _SCORE_RATE * (total(load(voiced_band) * stands_out * share * share) - presence.score)
    presence.hops = min(presence.hops + 1, _SETTLING_HOPS[1])
    spatial = ramp(presence.score, _SCORE_RANGE) * ramp(presence.hops, _SETTLING_HOPS) * (1 - presence.guided)
    presence.guided += max(_GUIDE_RATES[0] * (talking - presence.guided), -_GUIDE_RATES[1] * presence.guided)
    presence.talking = max(talking, spatial)
    return maximum(presence.talking * share, spatial * stands_out * sqrt(sqrt(share)))

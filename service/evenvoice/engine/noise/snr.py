"""The running level of speech and its ratio to the noise, on the waveform's scale."""

import math

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import exp
from evenvoice.engine.compiled.records import Floats, Record, floats, layout
from evenvoice.engine.compiled.simd import load, total

RANGE_DB = (-20.0, 80.0)
_MEMORY = 300
"""Speech frames."""
_COMFORTABLE, _MOST_HEADROOM = 10**-3.0, math.log(4)
"""Speech above -30 dBFS is turned down, by 6 dB at most. That leaves room for a warp's gains without
the limiter, and a recognizer whose own mean starts from a default errs less in its first seconds."""
_ENOUGH_DB, _DEEPEST_RANGE = 47.0, (-7.0, -3.0)
"""Audio out need not be cleaner than this SNR: a recognizer's own front end expects some background."""

LEARNED = layout(speech_power=floats(), frames=floats())


@kernel
def update(learned: Record, noise: Record, weights: Floats, clean: Floats, speech: float) -> float:
    """Take in a frame's `clean` log energies. Returns the power of recent speech over the noise's, in dB."""
    learned.frames = min(learned.frames + speech, _MEMORY)
    power = total(load(weights) * exp(load(clean)))
    learned.speech_power += speech * (power - learned.speech_power) / max(learned.frames, 1.0)
    noise_power = total(load(weights) * exp(load(noise.noise) + 0.5 * load(noise.noise_variance)))
    return min(max(10 * math.log10(learned.speech_power / noise_power + 1e-9), RANGE_DB[0]), RANGE_DB[1])


@kernel
def headroom(learned: Record) -> float:
    """The log gain for audio out. It turns loud speech down a little, and never turns anything up."""
    return max(min(math.log(_COMFORTABLE / (learned.speech_power + 1e-30)), 0.0), -_MOST_HEADROOM)


@kernel
def deepest_gain(snr_db: float) -> float:
    """The lowest log gain on a band of audio out."""
    return min(max((snr_db - _ENOUGH_DB) * math.log(10) / 10, _DEEPEST_RANGE[0]), _DEEPEST_RANGE[1])

"""The running level of speech and its ratio to the noise, on the waveform's scale."""

import math

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import exp
from evenvoice.engine.compiled.records import Floats, record
from evenvoice.engine.compiled.simd import Vector, load, total
from evenvoice.engine.noise.tracker import Noise

RANGE_DB = (-20.0, 80.0)
_MEMORY = 300  # Speech frames that the level remembers.


@record
class SpeechLevel:
    speech_power: float
    frames: float


@inline
def update(learned: SpeechLevel, noise: Noise, weights: Floats, clean: Vector, speech: float) -> float:
    """Take in a frame's `clean` log energies. Returns the power of recent speech over the noise's, in dB."""
    learned.frames = min(learned.frames + speech, _MEMORY)
    power = total(load(weights) * exp(clean))
    learned.speech_power += speech * (power - learned.speech_power) / max(learned.frames, 1.0)
    noise_power = total(load(weights) * exp(load(noise.noise) + 0.5 * load(noise.noise_variance)))
    snr_db = 10 * math.log10(learned.speech_power / noise_power + 1e-9)
    return min(max(snr_db, RANGE_DB[0]), RANGE_DB[1])

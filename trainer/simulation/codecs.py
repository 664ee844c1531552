"""The codecs that real audio has passed through on its way to a recognizer."""

import io

import numpy as np
import soundfile
from numpy.random import Generator

from evenvoice.engine.compiled.records import Floats
from evenvoice.training.simulation.signals import log_uniform

# Each one's container, and its range of libsndfile's compression level. Those give about 12 to 40 kbit/s.
_CODECS = {"ULAW": ("WAV", None), "OPUS": ("OGG", (0.87, 0.975)), "MPEG_LAYER_III": ("MP3", (0.5, 0.95))}
_SHARES = (0.35, 0.25, 0.4)  # Opus is slow to encode.
_PEAK_RANGE = (0.05, 0.7)  # Of full scale. A quiet sound gets more of a codec's noise.


def through_a_codec(rng: Generator, x: Floats, rate: int) -> Floats:
    """`x`, encoded and decoded again, with no change of level or timing."""
    codec = str(rng.choice(list(_CODECS), p=_SHARES))
    gain = log_uniform(rng, *_PEAK_RANGE) / (np.abs(x).max() + 1e-9)
    container, levels = _CODECS[codec]
    level = rng.uniform(*levels) if levels else None
    file = io.BytesIO()
    soundfile.write(file, gain * x, rate, codec, format=container, compression_level=level)
    decoded, _ = soundfile.read(io.BytesIO(file.getvalue()), len(x), dtype="float32", fill_value=0)
    return np.asarray(decoded / gain)

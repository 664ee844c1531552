"""Sounds that no corpus at hand has: any given sentence, whispers, song and an engine's rumble."""

from functools import cache

import numpy as np
import scipy.linalg
import scipy.signal
from huggingface_hub import hf_hub_download
from piper import PiperVoice, SynthesisConfig

from benchmarks.signals import RATE
from evenvoice.engine.spectrum.resample import at_rate

_HOP = 160  # Samples.
_WINDOW = 480  # Samples.
_ORDER = 18  # Of the linear prediction.
_EMPHASIS = [1, -0.95]
_SCALE = np.array([0, 2, 4, 5, 7, 9, 12])  # Semitones.


PIPER_VOICES = {"ljspeech": ("en_US", "medium"), "john": ("en_US", "medium"), "cori": ("en_GB", "high")}


@cache
def _piper(name: str) -> PiperVoice:
    locale, quality = PIPER_VOICES[name]
    stem = f"en/{locale}/{name}/{quality}/{locale}-{name}-{quality}.onnx"
    return PiperVoice.load(*(hf_hub_download("rhasspy/piper-voices", stem + end) for end in ("", ".json")))


def spoken(name: str, text: str, length_scale: float = 1.0) -> np.ndarray:
    """By one of Piper's voices, with none of its randomness. A `length_scale` over 1 is slower."""
    voice = _piper(name)
    config = SynthesisConfig(noise_scale=0, noise_w_scale=0, length_scale=length_scale)
    parts = [each.audio_float_array for each in voice.synthesize(text, config)]
    return at_rate(np.concatenate(parts), voice.config.sample_rate, RATE)


def _vocoded(speech: np.ndarray, excitation: np.ndarray) -> np.ndarray:
    """The speech's LPC envelope on another source, stretched to that source's length."""
    emphasized = np.pad(scipy.signal.lfilter(_EMPHASIS, 1, speech), _WINDOW)
    out = np.zeros(len(excitation))
    taper = scipy.signal.windows.hann(_WINDOW, sym=False)
    for at in range(0, len(excitation) - _WINDOW, _HOP):
        frame = emphasized[_WINDOW + at * len(speech) // len(excitation) :][:_WINDOW] * taper
        lags = np.correlate(frame, frame, "full")[_WINDOW - 1 :][: _ORDER + 1]
        lags[0] = lags[0] * 1.0001 + 1e-12
        predictor = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
        gain = np.sqrt(lags[0] - predictor @ lags[1:])
        out[at : at + _WINDOW] += taper * scipy.signal.lfilter([gain], [1, *-predictor], excitation[at : at + _WINDOW])
    return out * speech.std() / out.std()


def whispered(speech: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _vocoded(speech, rng.standard_normal(len(speech)))


def sung(speech: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Half as long again, on notes of 0.4 s with vibrato."""
    t = np.arange(len(speech) * 3 // 2) / RATE
    notes = rng.choice(_SCALE, len(t))[(t / 0.4).astype(int)] + 0.3 * np.sin(2 * np.pi * 5.5 * t)
    cycles = np.cumsum(rng.uniform(130, 260) * 2 ** (notes / 12)) / RATE
    pulses = np.diff(np.floor(cycles), prepend=0)
    voice = _vocoded(speech, pulses - pulses.mean() + 0.01 * rng.standard_normal(len(t)))
    voice = scipy.signal.lfilter([1], _EMPHASIS, voice)
    return voice * speech.std() / voice.std()


def rumble(samples: int, rng: np.random.Generator) -> np.ndarray:
    """Noise that falls by 12 dB an octave from between 60 and 200 Hz, with an engine's harmonics."""
    drone = np.sin(2 * np.pi * rng.uniform(25, 60) * np.outer(np.arange(samples) / RATE, [1, 2, 3, 4])).sum(axis=1)
    low_pass = scipy.signal.butter(2, rng.uniform(60, 200), fs=RATE, output="sos")
    noise = scipy.signal.sosfilt(low_pass, rng.standard_normal(samples))
    return noise / noise.std() + 0.3 * drone

"""Put speech in a measured room, and in a recorded noise at a known SNR."""

from collections.abc import Sequence

import numpy as np
import scipy.signal

from evenvoice.engine.compiled.records import Floats

_STRIDE = 37003  # Samples between the places in the noise at which successive speakers start.


def add_noise(waveforms: Sequence[Floats], noise: Floats, snr_db: float, speaker: int) -> list[Floats]:
    """The noise continues through one speaker's utterances, and the SNR is over all of them, pauses included."""
    speech = np.concatenate(waveforms, dtype=np.float64)
    looped = np.resize(np.roll(noise, -speaker * _STRIDE), len(speech)).astype(np.float64)
    gain = np.sqrt(speech @ speech / (looped @ looped + 1e-30) / 10 ** (snr_db / 10))
    return np.split(speech + gain * looped, np.cumsum([len(waveform) for waveform in waveforms])[:-1])


def add_room(waveforms: Sequence[Floats], response: Floats) -> list[Floats]:
    """Each utterance through a room's impulse response. Lengths and the speaker's overall level are kept."""
    wet = [scipy.signal.fftconvolve(waveform, response)[: len(waveform)] for waveform in waveforms]
    gain = np.concatenate(waveforms).std() / (np.concatenate(wet).std() + 1e-30)
    return [gain * waveform for waveform in wet]

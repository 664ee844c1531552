"""Scenes for the AEC: a device plays the far end and hears its echo, while a near-end talker speaks to it."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.signal
import scipy.special
import soxr
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from evenvoice.engine.compiled.records import Floats
from evenvoice.training.sampling import Material
from evenvoice.training.simulation.signals import log_uniform, unit_power
from evenvoice.training.simulation.simulator import WIDE, Simulator, product

# Shares of the scenes.
_STEREO = 0.1
_NOISE_GATED = 0.1  # The microphone has a noise gate.
_PATH_CHANGING = 0.3  # The device is moved, or someone moves beside it.
_DRIFTING = 0.5  # The loudspeaker and the microphone have different clocks.

_DRIFT_SPREAD = 8e-5  # The standard deviation of the clocks' relative drift.


class Scene(NamedTuple):
    """The microphone hears the sum of the first three. The talker's words have about unit power."""

    talker: Floats
    noise: Floats
    echo: Floats
    played: Floats  # (references, samples)


def _random_gain(rng: Generator, low_db: float, high_db: float) -> float:
    return float(10 ** (rng.uniform(low_db, high_db) / 20))


class DeviceMaker(Simulator):
    def __init__(self, rng: Generator, material: Material, length: int) -> None:
        super().__init__(rng, WIDE, material, length)

    def draw(self) -> Scene:
        rng, signals = self.rng, self.signals
        played = [self._far_end()]
        if rng.random() < _STEREO:
            played.append(rng.uniform(-0.5, 1) * played[0] + rng.uniform(0.1, 1) * self._far_end())
        echo = self._mistimed(np.sum([self._through_loudspeaker(each) for each in played], axis=0))
        echo = unit_power(self._unsteady(echo)) * _random_gain(rng, -18, 18)
        words = unit_power(self.phrases(signals.length, 0.6, 2)) * self._turns(rng.uniform(0.3, 0.8))
        talker = signals.filtered(words, product(self._room(), signals.response(rng.normal(0, 5), 2)))
        noise = unit_power(self.noises.background()) * _random_gain(rng, -50, -8 if rng.random() < 0.4 else -25)
        line = self.band_limit()
        if line is not None:
            talker, noise, echo = (signals.filtered(each, line) for each in (talker, noise, echo))
        if rng.random() < _NOISE_GATED:
            envelope = np.convolve((talker + echo)[::16] ** 2, np.hanning(61) / 30, "same")
            opened = np.repeat(envelope / (envelope + np.quantile(envelope, rng.uniform(0.3, 0.7)) + 1e-9), 16) ** 2
            talker, noise, echo = (each * opened for each in (talker, noise, echo))
        return Scene(talker, noise, echo, np.array([self._as_reference(each) for each in played]))

    def _turns(self, share: float) -> Floats:
        """1 for about `share` of the time, in stretches of a few seconds, and 0 between them."""
        curve = self.signals.wander(0.8)
        return np.clip(50 * (curve - np.quantile(curve[::64], 1 - share)), 0, 1).astype(np.float32)

    def _far_end(self) -> Floats:
        rng, length = self.rng, self.signals.length
        sound = unit_power(self.phrases(length, 0.5, 3))
        if rng.random() < 0.25:
            sound = unit_power(unit_power(self.noises.background()) + rng.choice([0, 0, 1.5]) * sound)
        if rng.random() < 0.4:  # The far end's own noise.
            sound += unit_power(self.noises.background()) * _random_gain(rng, -50, -15)
        line = self.band_limit()
        if line is not None:
            sound = self.signals.filtered(sound, line)
        return sound * self._turns(rng.uniform(0.5, 0.9)) if rng.random() < 0.5 else sound

    def _room(self) -> Floats:
        """A response from near by. Its direct sound is up to 18 dB stronger than in the room as it was drawn."""
        rng, rooms = self.rng, self.rooms
        response = rooms.changed(rooms.pick()) if rooms.measured and rng.random() < 0.5 else rooms.made_up()
        response[:48] *= _random_gain(rng, 0, 18)
        return np.asarray(scipy.fft.rfft(np.float32(response / np.linalg.norm(response)), self.signals.length))

    def _through_loudspeaker(self, sound: Floats) -> Floats:
        rng, signals = self.rng, self.signals
        drive = log_uniform(rng, 0.05, 1.5)
        kind = rng.choice(["soft clipping", "hard clipping", "asymmetric", "linear"])
        if kind == "soft clipping":
            sound = np.tanh(drive * sound)
        elif kind == "hard clipping":
            sound = np.clip(sound, -2 / drive, 2 / drive)
        elif kind == "asymmetric":  # A cone that moves further one way than the other.
            sound = np.tanh(drive * sound + rng.uniform(0, 0.6))
        high_pass = (1 + (log_uniform(rng, 40, 700) / np.maximum(signals.hertz, 1)) ** 4) ** -0.5
        colour = signals.response(rng.normal(0, 8), rng.uniform(1, 6)) * high_pass.astype(np.float32)
        echo = signals.filtered(sound, colour * self._room())
        if rng.random() < _PATH_CHANGING:
            moved = self._turns(0.5) if rng.random() < 0.5 else signals.wander(3) * log_uniform(rng, 0.03, 0.5)
            echo += moved * (signals.filtered(sound, colour * self._room()) - echo)
        return echo

    def _mistimed(self, echo: Floats) -> Floats:
        """The echo with a delay, often with clock drift, and at times with jumps in the delay."""
        rng, rate, length = self.rng, WIDE.rate, self.signals.length
        if rng.random() < _DRIFTING:
            echo = soxr.resample(echo, rate, rate * (1 + rng.normal(0, _DRIFT_SPREAD)))
        delay = int(rate * log_uniform(rng, 0.005, 0.8))
        indices = np.arange(length) - delay
        for _ in range(rng.choice([0, 0, 0, 1, 1, 3])):
            jump = int(rng.choice([-1, 1]) * rate * log_uniform(rng, 0.0005, 0.15))
            jump = max(jump, -delay)
            indices[rng.integers(length) :] -= jump
            delay += jump
        return np.pad(echo, (1, length))[np.maximum(indices + 1, 0)]

    def _unsteady(self, echo: Floats) -> Floats:
        """The echo with a gain that varies, as under a device's own volume control, compressor or suppressor."""
        rng, signals = self.rng, self.signals
        if rng.random() < 0.35:
            echo = echo * np.exp(signals.wander(log_uniform(rng, 0.3, 10)) * log_uniform(rng, 0.05, 0.7))
        if rng.random() < 0.12:
            for _ in range(2):
                part = signals.filtered(echo, np.minimum(signals.response(0, 15), 1))
                echo = echo + part * np.tanh(2 * signals.wander(log_uniform(rng, 3, 30)))
        if rng.random() < 0.15:
            echo = self._in_patches(echo)
        if rng.random() < 0.15:  # It is turned up or down, or headphones are plugged in.
            echo[rng.integers(len(echo) // 4, len(echo)) :] *= rng.choice([0, 0, 0.3, 3])
        return echo

    def _in_patches(self, echo: Floats) -> Floats:
        """What a device's own echo canceller lets through: patches of time and frequency, partly out of phase."""
        rng = self.rng
        spectra = scipy.signal.stft(echo, nperseg=512)[2]
        spread = log_uniform(rng, 2, 20), log_uniform(rng, 1, 8)  # Bins and frames.
        height, angle = (
            unit_power(gaussian_filter(rng.standard_normal(spectra.shape, np.float32), spread)) for _ in range(2)
        )
        kept = scipy.special.expit(log_uniform(rng, 2, 12) * (height - rng.uniform(-0.7, 1)))
        return np.asarray(scipy.signal.istft(spectra * kept * np.exp(1j * rng.uniform(0, 1.3) * angle))[1][: len(echo)])

    def _as_reference(self, played: Floats) -> Floats:
        """A reference may have a hiss of its own, and gaps that the loudspeaker did not."""
        rng = self.rng
        if rng.random() < 0.25:
            played = played + self.signals.white() * _random_gain(rng, -70, -40)
        for _ in range(rng.choice([0] * 9 + [8])):
            played[rng.integers(len(played)) :][: int(WIDE.rate * log_uniform(rng, 0.01, 0.1))] = 0
        return played

"""A device that plays sound and hears it again, with a person talking to it."""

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


class Scene(NamedTuple):
    """The microphone hears the sum of the first three. The talker's words have about unit power."""

    talker: Floats
    noise: Floats
    echo: Floats
    played: Floats  # (references, samples)


def _decibels(rng: Generator, low: float, high: float) -> float:
    return float(10 ** (rng.uniform(low, high) / 20))


class DeviceMaker(Simulator):
    def __init__(self, rng: Generator, material: Material, length: int) -> None:
        super().__init__(rng, WIDE, material, length)

    def draw(self) -> Scene:
        rng, signals = self.rng, self.signals
        played = [self._programme()]
        if rng.random() < 0.1:
            played.append(rng.uniform(-0.5, 1) * played[0] + rng.uniform(0.1, 1) * self._programme())
        echo = self._mistimed(np.sum([self._through_loudspeaker(each) for each in played], axis=0))
        echo = unit_power(self._unsteady(echo)) * _decibels(rng, -18, 18)
        words = unit_power(self.phrases(signals.length, 0.6, 2)) * self._turns(rng.uniform(0.3, 0.8))
        talker = signals.filtered(words, product(self._room(), signals.response(rng.normal(0, 5), 2)))
        noise = unit_power(self.noises.background()) * _decibels(rng, -50, -8 if rng.random() < 0.4 else -25)
        if (line := self.band_limit()) is not None:
            talker, noise, echo = (signals.filtered(each, line) for each in (talker, noise, echo))
        if rng.random() < 0.1:  # A noise gate in the microphone.
            envelope = np.convolve((talker + echo)[::16] ** 2, np.hanning(61) / 30, "same")
            opened = np.repeat(envelope / (envelope + np.quantile(envelope, rng.uniform(0.3, 0.7)) + 1e-9), 16) ** 2
            talker, noise, echo = (each * opened for each in (talker, noise, echo))
        return Scene(talker, noise, echo, np.array([self._as_reported(each) for each in played]))

    def _turns(self, share: float) -> Floats:
        """1 for about `share` of the time, in stretches of a few seconds, and 0 between them."""
        line = self.signals.wander(0.8)
        return np.clip(50 * (line - np.quantile(line[::64], 1 - share)), 0, 1).astype(np.float32)

    def _programme(self) -> Floats:
        rng, length = self.rng, self.signals.length
        sound = unit_power(self.phrases(length, 0.5, 3))
        if rng.random() < 0.25:
            sound = unit_power(unit_power(self.noises.background()) + rng.choice([0, 0, 1.5]) * sound)
        if rng.random() < 0.4:  # The far end's own noise.
            sound += unit_power(self.noises.background()) * _decibels(rng, -50, -15)
        if (line := self.band_limit()) is not None:
            sound = self.signals.filtered(sound, line)
        return sound * self._turns(rng.uniform(0.5, 0.9)) if rng.random() < 0.5 else sound

    def _room(self) -> Floats:
        """A response from near by. Its direct sound is up to 18 dB stronger than in the room as it was drawn."""
        rng, rooms = self.rng, self.rooms
        response = rooms.changed(rooms.pick()) if rooms.measured and rng.random() < 0.5 else rooms.made_up()
        response[:48] *= _decibels(rng, 0, 18)
        return np.asarray(scipy.fft.rfft(np.float32(response / np.linalg.norm(response)), self.signals.length))

    def _through_loudspeaker(self, sound: Floats) -> Floats:
        rng, signals = self.rng, self.signals
        drive, kind = log_uniform(rng, 0.05, 1.5), rng.integers(4)
        if kind == 0:
            sound = np.tanh(drive * sound)
        elif kind == 1:
            sound = np.clip(sound, -2 / drive, 2 / drive)
        elif kind == 2:  # A cone that moves further one way than the other.
            sound = np.tanh(drive * sound + rng.uniform(0, 0.6))
        high_pass = (1 + (log_uniform(rng, 40, 700) / np.maximum(signals.hertz, 1)) ** 4) ** -0.5
        colour = signals.response(rng.normal(0, 8), rng.uniform(1, 6)) * high_pass.astype(np.float32)
        echo = signals.filtered(sound, colour * self._room())
        if rng.random() < 0.3:  # The device is moved, or someone moves beside it.
            moved = self._turns(0.5) if rng.random() < 0.5 else signals.wander(3) * log_uniform(rng, 0.03, 0.5)
            echo += moved * (signals.filtered(sound, colour * self._room()) - echo)
        return echo

    def _mistimed(self, echo: Floats) -> Floats:
        """Late, on a clock that drifts, and at times with jumps."""
        rng, rate, length = self.rng, WIDE.rate, self.signals.length
        if rng.random() < 0.5:
            echo = soxr.resample(echo, rate, rate * (1 + rng.normal(0, 8e-5)))
        late = int(rate * log_uniform(rng, 0.005, 0.8))
        places = np.arange(length) - late
        for _ in range(rng.choice([0, 0, 0, 1, 1, 3])):
            jump = int(rng.choice([-1, 1]) * rate * log_uniform(rng, 0.0005, 0.15))
            jump = max(jump, -late)
            places[rng.integers(length) :] -= jump
            late += jump
        return np.pad(echo, (1, length))[np.maximum(places + 1, 0)]

    def _unsteady(self, echo: Floats) -> Floats:
        """As a device's own volume, compressor or suppressor leaves it."""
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

    def _as_reported(self, played: Floats) -> Floats:
        """A reference may have a hiss of its own, and gaps that the loudspeaker did not."""
        rng = self.rng
        if rng.random() < 0.25:
            played = played + self.signals.white() * _decibels(rng, -70, -40)
        for _ in range(rng.choice([0] * 9 + [8])):
            played[rng.integers(len(played)) :][: int(WIDE.rate * log_uniform(rng, 0.01, 0.1))] = 0
        return played

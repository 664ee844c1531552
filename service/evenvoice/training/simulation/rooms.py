"""Rooms for training: made up, or measured and then changed."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import soxr

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import Seconds
from evenvoice.training.sampling import LONGEST_ROOM
from evenvoice.training.simulation.signals import Signals, log_uniform, unit_power

_DIRECT: Seconds = 0.002
_LOG_60_DB = 6.91  # The natural logarithm of 1000, the fall in amplitude over one RT60.


class RoomMaker:
    """`measured` holds impulse responses that start with the direct sound. There may be none."""

    def __init__(self, signals: Signals, measured: Sequence[Floats]) -> None:
        self.rng = signals.rng
        self.signals = signals
        self.measured = measured

    def draw(self) -> Floats:
        """A room's complex response at `signals.hertz`, with unit energy."""
        response = self.changed(self.pick()) if self.measured and self.rng.random() < 0.5 else self.made_up()
        return np.asarray(scipy.fft.rfft(np.float32(response / np.linalg.norm(response)), self.signals.length))

    def pick(self) -> Floats:
        return self.measured[int(self.rng.integers(len(self.measured)))]

    def changed(self, response: Floats) -> Floats:
        """As if the room were larger or smaller, softer, and the talker nearer or farther."""
        rng, rate = self.rng, self.signals.rate
        response = soxr.resample(np.pad(response, (0, 64)), rate * rng.uniform(0.8, 1.25), rate, "MQ")
        response *= np.exp(-max(rng.uniform(-6, 6), 0) * self.signals.seconds[: len(response)])
        response[: round(_DIRECT * rate)] *= log_uniform(rng, 0.6, 2.5)
        return np.asarray(response)

    def made_up(self, decay: Seconds | None = None) -> Floats:
        """The direct sound, then reflections that thicken into noise, with an RT60 of about `decay`.

        Each of four bands dies away at its own pace.
        """
        rng, rate = self.rng, self.signals.rate
        seconds = self.signals.seconds[: round(LONGEST_ROOM * rate)]
        density = np.minimum((seconds / rng.uniform(0.01, 0.06)) ** 2 + 0.01, 1)
        reflections = rng.standard_normal(len(seconds)) * (rng.random(len(seconds)) < density) / np.sqrt(density)
        hertz = scipy.fft.rfftfreq(len(seconds), 1 / rate)
        knots = [200, 800, 2500, 7000]
        bands = scipy.fft.irfft(scipy.fft.rfft(reflections) * [np.interp(hertz, knots, unit) for unit in np.eye(4)])
        decay = decay or rng.uniform(0.15, 0.9)
        times = decay * np.exp(rng.normal(0, 0.15, 4) - rng.uniform(0, 0.2) * np.arange(-1, 3))
        tail = (bands * np.exp(-_LOG_60_DB * seconds / times[:, None])).sum(axis=0) * (seconds > _DIRECT)
        tail = unit_power(tail) / np.sqrt(len(tail))
        drr_db = rng.uniform(-12, 8)
        tail[0] = 10 ** (drr_db / 20)  # The direct sound. The tail has unit energy.
        return np.asarray(tail)

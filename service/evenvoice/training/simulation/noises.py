"""Noise for training: made up, or recorded and then changed.

Every parameter is drawn from a wide range. The aim is variety, not likeness to any recording.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
import scipy.signal
import soxr

from evenvoice.engine.compiled.records import Floats
from evenvoice.training.sampling import Piece
from evenvoice.training.simulation.signals import Signals, log_uniform, unit_power

_KEPT = 16  # Sounds of each kind that are cached, since making one is slow.
_REUSED = 0.6  # The chance that a cached sound is used again.


class NoiseMaker:
    """Babble is mixed from `voices`. There may be no `recordings`."""

    def __init__(self, signals: Signals, voices: Sequence[Piece], recordings: Sequence[Piece]) -> None:
        self.rng = signals.rng
        self.signals = signals
        self.voices = voices
        self.recordings = recordings
        self._kept: dict[Callable[[], Floats], deque[Floats]] = defaultdict(lambda: deque(maxlen=_KEPT))

    def background(self) -> Floats:
        """One to three sources at different levels, with unit power in all."""
        kinds = {self._steady: 14, self._modulated: 13, self._motor: 8, self._machine: 10, self._babble: 19}
        kinds |= {self._impulses: 4, self._clatter: 5, self._music: 6, self._beeps: 1}
        kinds[self._recorded] = 28 if self.recordings else 0
        mix = self._one_of(kinds)
        for _ in range(self.rng.choice(3, p=[0.45, 0.35, 0.2])):
            mix += self._one_of(kinds) * log_uniform(self.rng, 0.08, 1)
        return unit_power(mix)

    def interruption(self) -> Floats:
        """A sound that comes in the place of speech, and could be taken for it."""
        kinds = {self._beeps: 8, self._music: 22, self._motor: 5, self._machine: 40, self._clatter: 7}
        kinds |= {self._impulses: 2, self._modulated: 3}
        kinds[self._recorded] = 28 if self.recordings else 0
        return self._one_of(kinds)

    def _one_of(self, odds: dict[Callable[[], Floats], int]) -> Floats:
        rng = self.rng
        weights = np.array(list(odds.values()))
        make = list(odds)[rng.choice(len(odds), p=weights / weights.sum())]
        kept = self._kept[make]
        if len(kept) == _KEPT and rng.random() < _REUSED:
            return np.roll(kept[int(rng.integers(_KEPT))], rng.integers(self.signals.length))
        kept.append(unit_power(make()))
        return kept[-1].copy()

    def _envelope(self) -> Floats:
        rng, make = self.rng, self.signals
        envelope = np.exp(rng.uniform(0.1, 0.9) * make.wander(log_uniform(rng, 0.2, 8)))
        if rng.random() < 0.3:
            phase = make.phase(log_uniform(rng, 1, 40) * np.exp(0.1 * make.wander(0.5)))
            envelope *= 1 + log_uniform(rng, 0.5, 6) * np.exp(-rng.uniform(2, 12) * phase)
        if rng.random() < 0.25:
            envelope[rng.integers(make.length) :] *= log_uniform(rng, 0.15, 6)
        return envelope

    def _steady(self) -> Floats:
        return self.signals.coloured(self.signals.white())

    def _modulated(self) -> Floats:
        return unit_power(self._steady()) * self._envelope() + unit_power(self._steady()) * self._envelope()

    def _motor(self) -> Floats:
        """Engines, hum and sirens: a pitch that drifts and trembles, louder when higher, over some hiss."""
        rng, make = self.rng, self.signals
        drift = log_uniform(rng, 0.02, 0.5) * make.wander(log_uniform(rng, 0.2, 5))
        tone = make.tone(log_uniform(rng, 30, 500) * np.exp(drift + log_uniform(rng, 0.001, 0.04) * make.wander(80)))
        hiss = log_uniform(rng, 0.1, 4) * make.white() * (1 + rng.uniform(0, 1) * np.abs(tone))
        sound = make.coloured(tone + hiss) * np.exp(rng.uniform(0, 2.5) * drift)
        return sound * self._envelope() if rng.random() < 0.5 else sound

    def _machine(self) -> Floats:
        """Drills, mixers and engines in bursts. Like a voice they start, glide and stop, but their timbre stays."""
        rng, make = self.rng, self.signals
        coarse = 16  # Samples for which the throttle holds one value.
        press, _ = make.events(make.at_random(log_uniform(rng, 1, 7)))
        throttle = ((press[::coarse] + rng.integers(2)) % 2) * rng.uniform(0.4, 1, press[-1] + 1)[press[::coarse]]

        def lagging(seconds: float) -> Floats:
            keep = np.exp(-coarse / make.rate / seconds)
            return np.repeat(np.float32(scipy.signal.lfilter([1 - keep], [1, -keep], throttle)), coarse)

        speed = lagging(log_uniform(rng, 0.04, 0.6))
        load = lagging(log_uniform(rng, 0.003, 0.08))
        hertz = log_uniform(rng, 80, 300) * (1 - rng.uniform(0.2, 0.9) * (1 - speed))
        tone = make.tone(hertz * np.exp(log_uniform(rng, 0.002, 0.04) * make.wander(80)), rng.uniform(0, 1))
        hiss = log_uniform(rng, 0.1, 4) * make.white() * (1 + rng.uniform(0, 2) * np.abs(tone))
        body = make.coloured((tone + hiss) * (speed + log_uniform(rng, 0.01, 0.5)) ** rng.uniform(0.5, 2))
        exhaust = make.filtered((tone + hiss * rng.random()) * (load + log_uniform(rng, 0.01, 0.3)), make.resonances())
        return unit_power(body) + unit_power(exhaust) * log_uniform(rng, 0.3, 8)

    def _impulses(self) -> Floats:
        rng, make = self.rng, self.signals
        envelope = make.struck(*make.events(make.at_random(log_uniform(rng, 0.7, 150))), log_uniform(rng, 0.001, 0.1))
        return make.coloured(make.white() * (envelope + log_uniform(rng, 0.005, 0.2)))

    def _clatter(self) -> Floats:
        """Dishes, doors and keys: knocks and scrapes on a few things that ring at their own frequencies."""
        rng, make = self.rng, self.signals
        sound = np.zeros(make.length, np.float32)
        for _ in range(rng.integers(1, 4)):
            knocks = make.struck(*make.events(make.at_random(log_uniform(rng, 0.4, 6))), log_uniform(rng, 0.001, 0.1))
            seconds = make.seconds[: make.rate // 2]
            modes = log_uniform(rng, 80, 2500) * rng.uniform(1, 6, (rng.integers(1, 9), 1))
            decays = log_uniform(rng, 0.003, 0.12) * rng.uniform(0.3, 1, modes.shape)
            body = ((modes < make.rate / 2) * np.sin(2 * np.pi * modes * seconds) * np.exp(-seconds / decays)).sum(0)
            body[0] += log_uniform(rng, 1, 30)
            sound += unit_power(make.filtered(make.white() * knocks, scipy.fft.rfft(np.float32(body), make.length)))
        return sound

    def _music(self) -> Floats:
        """A few instruments on one beat, plucked or held, and at times drums."""
        rng, make = self.rng, self.signals
        sound = np.zeros(make.length, np.float32)
        beats = np.arange(0, make.seconds[-1], log_uniform(rng, 0.1, 0.5))
        for _ in range(rng.integers(1, 5)):
            note, age = make.events(beats[rng.random(len(beats)) < rng.uniform(0.2, 1)])
            scale = log_uniform(rng, 45, 900) * 2 ** (rng.integers(15, size=note[-1] + 1) / 12)
            pitches = scale.astype(np.float32)[note]
            if rng.random() < 0.3:
                pitches *= 1 + rng.uniform(0, 0.02) * np.sin(rng.uniform(25, 45) * make.seconds)
            envelope = np.minimum(age / log_uniform(rng, 0.003, 0.08), 1)
            envelope *= make.struck(note, age, log_uniform(rng, 0.08, 3))
            played = make.tone(pitches, rng.uniform(0, 3.5)) * envelope
            for interval in rng.integers(3, 17, rng.choice([0, 0, 2, 4])):  # A chord.
                played += make.sine(pitches * np.float32(2 ** (interval / 12))) * envelope * rng.uniform(0.3, 1.4)
            sound += unit_power(played) * log_uniform(rng, 0.3, 1)
        if rng.random() < 0.5:
            drums = make.white() * make.struck(*make.events(beats), log_uniform(rng, 0.01, 0.1))
            sound += unit_power(make.coloured(drums)) * log_uniform(rng, 0.1, 1)
        timbre = make.response(rng.uniform(-20, 10), rng.uniform(0, 6))
        return make.filtered(sound, timbre * make.resonances() if rng.random() < 0.3 else timbre)

    def _beeps(self) -> Floats:
        """Ringing, busy and key tones, and beeps: one to three partials that are switched on and off."""
        rng, make = self.rng, self.signals
        on = log_uniform(rng, 0.05, 3)
        period = on + on * log_uniform(rng, 0.3, 3)
        burst, age = make.events(np.arange(rng.uniform(0, period) * rng.integers(2), make.seconds[-1], period))
        keys = 2 ** (rng.choice([0, 0.5]) * rng.random((3, burst[-1] + 1), np.float32))
        if rng.random() < 0.2:  # A warble.
            burst = burst + (make.seconds * rng.uniform(8, 40)).astype(int) % 2 - 1
        pitch = log_uniform(rng, 200, 1800)
        sound = np.zeros(make.length, np.float32)
        for key in keys[: rng.choice([1, 2, 3], p=[0.35, 0.55, 0.1])]:
            sound += make.sine(pitch * key[burst]) if rng.random() < 0.85 else make.tone(pitch * key[burst], 1.5)
            pitch *= 1 + log_uniform(rng, 0.03, 1.3)
        return sound * np.clip((on / 2 - np.abs(age - on / 2)) / log_uniform(rng, 1e-4, 0.02), 0, 1)

    def _babble(self) -> Floats:
        rng, make = self.rng, self.signals
        mix = np.zeros(make.length, np.float32)
        for talker in rng.integers(len(self.voices), size=round(log_uniform(rng, 4, 24))):
            voice = self.voices[talker]
            voice = unit_power(np.roll(voice, rng.integers(len(voice))).astype(np.float32))
            mix += np.resize(voice, make.length) * rng.uniform(0.6, 1)
        return make.filtered(mix, make.response(rng.uniform(-18, 10), rng.uniform(0, 4)))

    def _recorded(self) -> Floats:
        """At another speed and through another filter, so that a few recordings stand for many."""
        rng, make = self.rng, self.signals
        piece = self.recordings[int(rng.integers(len(self.recordings)))]
        speed = log_uniform(rng, 0.7, 1.6)
        looped = np.resize(np.roll(piece, rng.integers(len(piece))), int(make.length * speed) + 1).astype(np.float32)
        sound = np.resize(soxr.resample(looped, make.rate * speed, make.rate, "MQ"), make.length)
        sound = make.filtered(sound, make.response(rng.normal(0, 10), rng.uniform(0, 5)))
        return sound * self._envelope() if rng.random() < 0.15 else sound

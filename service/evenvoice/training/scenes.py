"""Training examples for the corrector: clean speech, changed in many ways, in a room, among noises."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import soxr
from numpy.random import Generator

from evenvoice.engine.compiled.records import Floats, Record
from evenvoice.presets import Preset
from evenvoice.training import measure
from evenvoice.training.noises import NoiseMaker
from evenvoice.training.rooms import RoomMaker
from evenvoice.training.sampling import Material
from evenvoice.training.signals import Signals, log_uniform, unit_power

FRAMES = 1000
_HOP_RANGE = (0.7, 1.1)
"""As a share of the preset's hop. A shorter hop makes slower speech at the same pitch."""
_BURIED = -4.5
"""Nepers. The level of a band whose speech lies deeper under the noise cannot be told, so it is taken as this."""
_FADE = 0.01
"""Seconds, at each end of a phrase."""
_IN_A_ROOM, _WITH_A_GAP = 0.33, 0.27
"""Shares of the scenes. In a gap, which may be the whole scene, no one talks and something else may sound."""
_TALK_BEFORE, _TALK_AFTER = 2, 12
"""Frames round a frame of voice in which someone counts as talking, so that a stop or a weak ending does too."""


class Scene(NamedTuple):
    inputs: Floats  # (FRAMES, INPUTS), for the network.
    estimate: Floats  # (FRAMES, bands): VTS's clean energies, less the true mean of speech.
    truth: Floats  # The same for the true ones.
    level: Floats  # (FRAMES,): of the true mean of speech, over the tracker's channel.
    talk: Floats  # (FRAMES,), 0 or 1, as is speech.
    speech: Floats


class SceneMaker:
    def __init__(self, rng: Generator, preset: Preset, tables: Record, material: Material) -> None:
        self.rng, self.preset, self.tables, self.voices = rng, preset, tables, material.voices
        self.length = int(2 ** np.ceil(np.log2(FRAMES * preset.hop * _HOP_RANGE[1])) * 3 / 4)
        self.signals = Signals(rng, preset.rate, self.length)
        self.noises = NoiseMaker(self.signals, material.voices, material.noises)
        self.rooms = RoomMaker(self.signals, material.rooms)

    def draw(self) -> Scene:
        """The truth is the speech before the room and the channel, so the network learns to undo both."""
        rng, make, hop = self.rng, self.signals, round(self.preset.hop * self.rng.uniform(*_HOP_RANGE))
        used = self.preset.window + 1 + (FRAMES - 1) * hop

        def log_mel(x: Floats) -> Floats:
            return measure.log_mel(self.preset, x[:used], hop)

        line, room = self._band_limit(), self.rooms.draw() if rng.random() < _IN_A_ROOM else None
        path = make.response(rng.normal(0, 7), rng.uniform(0, 3)) * _product(line, room)
        dry = self._talk(used)
        wet = make.filtered(dry, path)
        loudness = log_uniform(rng, 25, 3000)
        gain = loudness / (float(wet[:used].std()) + 1e-9)
        truth = log_mel(1000 * dry)
        speech = measure.speech_frames(truth)
        true_mean = truth[speech].mean(axis=0)
        mean = true_mean + np.log(np.exp(log_mel(gain * wet)).sum(axis=0) / np.exp(truth).sum(axis=0))

        noise = self.noises.background() * 10 ** (-self._snr_db(room is not None) / 20)
        if rng.random() < _WITH_A_GAP:
            gap = self._gap(dry, used)
            dry[gap] = 1e-3 * make.white()[gap]
            speech[gap.start // hop : gap.stop // hop] = False
            wet, truth = make.filtered(dry, path), log_mel(1000 * dry)
            if rng.random() < 0.85:
                noise *= rng.choice([1, 0.1, 0], p=[0.4, 0.4, 0.2])
                onset = gap.start / self.preset.rate + rng.choice([-1, rng.uniform(0, 0.5)])
                swell = np.clip((make.seconds[gap] - np.float32(onset)) / log_uniform(rng, 0.005, 0.4), 0, 1)
                noise[gap] += self.noises.interruption()[gap] * swell**2 * 10 ** (rng.uniform(-15, 12) / 20)
        shared = [part for part, odds in ((line, 0.8), (room, 0.4)) if part is not None and rng.random() < odds]
        noise = make.filtered(noise, _product(*shared)) if shared else noise

        heard = measure.listen(self.tables, self.preset, np.round(gain * wet + loudness * noise)[:used], hop)
        if speech.any():
            mean = np.maximum(mean, heard.log_mel[speech].mean(axis=0) + _BURIED)
        reach = _TALK_BEFORE + 1 + _TALK_AFTER
        talk = scipy.ndimage.maximum_filter1d(speech, reach, origin=reach // 2 - _TALK_BEFORE)
        level = (mean - heard.channel).mean(axis=1)
        return Scene(heard.inputs, heard.log_mel + heard.gain - mean, truth - true_mean, level, talk, speech)

    def _snr_db(self, in_a_room: bool) -> float:
        rng = self.rng
        return (
            rng.uniform(20, 50)
            if rng.random() < (0.4 if in_a_room else 0.2)
            else rng.triangular(-3, 8, 23) + 4 * in_a_room
        )

    def _gap(self, dry: Floats, used: int) -> slice:
        """Mostly from the start, as when a telephone rings first."""
        start = 0 if self.rng.random() < 0.7 else _quietest(dry, int(self.rng.integers(used // 2)), self.preset.hop)
        return slice(start, _quietest(dry, start + int(used * self.rng.uniform(0.1, 1.2)), self.preset.hop))

    def _band_limit(self) -> Floats | None:
        """Mostly none; else a telephone line, a small speaker, or audio that was sampled at a lower rate."""
        if self.rng.random() > 0.22:
            return None
        hertz = np.maximum(self.signals.hertz, 1)
        low, high = self.rng.uniform(30, 400), self.rng.uniform(3000, 4000 if self.rng.random() < 0.7 else 6500)
        orders = self.rng.uniform(2, 8), log_uniform(self.rng, 5, 40)
        loss = (1 + (low / hertz) ** (2 * orders[0])) * (1 + (hertz / high) ** (2 * orders[1]))
        return np.maximum(loss**-0.5, 1e-6).astype(np.float32)

    def _voice(self) -> Floats:
        """A recording, resampled to be another speaker's: at times a child's."""
        rng = self.rng
        factor = rng.uniform(1.1, 1.35) if rng.random() < 0.15 else rng.uniform(0.87, 1.12)
        voice = self.voices[int(rng.integers(len(self.voices)))].astype(np.float32)
        return unit_power(soxr.resample(voice, self.preset.rate * factor, self.preset.rate, "MQ"))

    def _talk(self, used: int) -> Floats:
        """Phrases, cut at quiet moments and set apart by pauses. At times the speaker changes."""
        rng, rate, hop = self.rng, self.preset.rate, self.preset.hop
        out = 1e-3 * self.signals.white()
        voice, pause, longest = self._voice(), log_uniform(rng, 0.1, 1.2), log_uniform(rng, 0.8, 5)
        at = 0 if rng.random() < 0.25 else int(rate * rng.uniform(0, 0.6))
        fade = np.linspace(0, 1, int(_FADE * rate), dtype=np.float32)
        while at < used:
            if rng.random() < 0.015:
                voice = self._voice() * log_uniform(rng, 0.5, 2)
            start = _quietest(voice, int(rng.integers(max(1, len(voice) - rate))), hop)
            end = _quietest(voice, start + int(rate * rng.uniform(0.2, longest)), hop)
            phrase = voice[start:end] * float(np.exp(0.2 * rng.standard_normal()))
            if len(phrase) > 2 * len(fade):
                phrase[: len(fade)] *= fade
                phrase[-len(fade) :] *= fade[::-1]
                out[at:used][: len(phrase)] += phrase[: used - at]
            at += len(phrase) + int(rate * min(rng.exponential(pause), 2.5))
        return out


def _product(*responses: Floats | None) -> Floats:
    product = np.ones(1, np.float32)
    for response in responses:
        product = product if response is None else product * response
    return product


def _quietest(voice: Floats, start: int, hop: int, hops: int = 30) -> int:
    """The middle of the quietest hop among those from `start` on."""
    span = voice[start : start + hops * hop]
    if len(span) < hop:
        return len(voice)
    energies = np.square(span[: len(span) // hop * hop]).reshape(-1, hop).sum(axis=1)
    return int(start + energies.argmin() * hop + hop // 2)

"""Training examples for the band-gain network: clean speech, changed in many ways, in a room, among noises."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.random import Generator

from evenvoice.engine.compiled.records import Floats, Record
from evenvoice.engine.units import from_db
from evenvoice.presets import Preset
from evenvoice.training.classic import measure
from evenvoice.training.sampling import Material
from evenvoice.training.simulation.signals import log_uniform
from evenvoice.training.simulation.simulator import Simulator, product, quietest

FRAMES = 1000
_HOP_RANGE = (0.7, 1.1)  # As a share of the preset's hop. A shorter hop makes slower speech at the same pitch.
# Speech that lies deeper than this under the noise has no measurable level, so its target level is held here.
_BURIED = from_db(-19.54)
_IN_A_ROOM = 0.33  # Share of the mixtures.
_WITH_A_GAP = 0.27  # Share of the mixtures. In a gap no one talks.
_INTERRUPTED = 0.85  # Share of the gaps that hold a sound which could be taken for speech.
_LEAD = 2  # Frames by which the VAD's label starts before speech.
_HANGOVER = 12  # Frames by which it outlasts speech, so that a stop or a weak ending counts too.
_DRY_LEVEL = 1000  # Brings dry speech of unit power to the int16 scale.


class Example(NamedTuple):
    inputs: Floats  # (FRAMES, INPUTS)
    estimate: Floats  # (FRAMES, bands): VTS's clean energies, less the true mean of speech.
    truth: Floats  # (FRAMES, bands): the true clean energies, less the same mean.
    level: Floats  # (FRAMES,): the true mean of speech less the tracker's channel, averaged over the bands.
    speech: Floats  # (FRAMES,): the VAD's label, 0 or 1, with its lead and hangover.
    frame_speech: Floats  # (FRAMES,): 1 where the frame itself holds speech, and 0 elsewhere.


class ExampleMaker(Simulator):
    def __init__(self, rng: Generator, preset: Preset, tables: Record, material: Material) -> None:
        power_of_two = 2 ** np.ceil(np.log2(FRAMES * preset.hop * _HOP_RANGE[1]))
        super().__init__(rng, preset, material, int(power_of_two * 3 / 4))  # A length whose FFT is fast.
        self.tables = tables

    def draw(self) -> Example:
        """The truth is the speech before the room and the channel, so the network learns to undo both."""
        rng, make = self.rng, self.signals
        hop = round(self.preset.hop * rng.uniform(*_HOP_RANGE))
        used = self.preset.window + 1 + (FRAMES - 1) * hop

        def log_mel(x: Floats) -> Floats:
            return measure.log_mel(self.preset, x[:used], hop)

        line = self.band_limit()
        room = self.rooms.draw() if rng.random() < _IN_A_ROOM else None
        path = make.response(rng.normal(0, 7), rng.uniform(0, 3)) * product(line, room)
        dry = self.phrases(used)
        wet = make.filtered(dry, path)
        loudness = log_uniform(rng, 25, 3000)
        gain = loudness / (float(wet[:used].std()) + 1e-9)
        truth = log_mel(_DRY_LEVEL * dry)
        speech = measure.speech_frames(truth)
        true_mean = truth[speech].mean(axis=0)
        mean = true_mean + np.log(np.exp(log_mel(gain * wet)).sum(axis=0) / np.exp(truth).sum(axis=0))

        noise = self.noises.background() * 10 ** (-self._snr_db(room is not None) / 20)
        if rng.random() < _WITH_A_GAP:
            gap = self._gap(dry, used)
            dry[gap] = 1e-3 * make.white()[gap]
            speech[gap.start // hop : gap.stop // hop] = False
            wet = make.filtered(dry, path)
            truth = log_mel(_DRY_LEVEL * dry)
            if rng.random() < _INTERRUPTED:
                noise *= rng.choice([1, 0.1, 0], p=[0.4, 0.4, 0.2])
                onset = gap.start / self.preset.rate + rng.choice([-1, rng.uniform(0, 0.5)])
                swell = np.clip((make.seconds[gap] - np.float32(onset)) / log_uniform(rng, 0.005, 0.4), 0, 1)
                noise[gap] += self.noises.interruption()[gap] * swell**2 * 10 ** (rng.uniform(-15, 12) / 20)
        shared = [part for part, odds in ((line, 0.8), (room, 0.4)) if part is not None and rng.random() < odds]
        if shared:  # The noise passes through the talker's line or room too.
            noise = make.filtered(noise, product(*shared))

        analysed = measure.analyse(self.tables, self.preset, np.round(gain * wet + loudness * noise)[:used], hop)
        if speech.any():
            mean = np.maximum(mean, analysed.log_mel[speech].mean(axis=0) + _BURIED)
        reach = _LEAD + 1 + _HANGOVER
        smoothed = scipy.ndimage.maximum_filter1d(speech, reach, origin=reach // 2 - _LEAD)
        level = (mean - analysed.channel).mean(axis=1)
        estimate = analysed.log_mel + analysed.gain - mean
        return Example(analysed.inputs, estimate, truth - true_mean, level, smoothed, speech)

    def _snr_db(self, in_a_room: bool) -> float:
        if self.rng.random() < (0.4 if in_a_room else 0.2):
            return self.rng.uniform(20, 50)
        return self.rng.triangular(-3, 8, 23) + (4 if in_a_room else 0)

    def _gap(self, dry: Floats, used: int) -> slice:
        """The samples in which no one talks. Most gaps open the mixture, as when a telephone rings first."""
        start = 0 if self.rng.random() < 0.7 else quietest(dry, int(self.rng.integers(used // 2)), self.preset.hop)
        return slice(start, quietest(dry, start + int(used * self.rng.uniform(0.1, 1.2)), self.preset.hop))

"""Training examples for the refiner: a noisy scene, what the processor makes of it, and the sound to aim for."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import soxr
from numpy.random import Generator

from evenvoice.config import Config
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, Record, allocate
from evenvoice.engine.estimate import POINTS, Estimates
from evenvoice.engine.estimator import Estimator
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.neural import evidence
from evenvoice.engine.state import LEARNED
from evenvoice.engine.tables import build_tables
from evenvoice.presets import PRESETS, Seconds
from evenvoice.training.sampling import Material
from evenvoice.training.signals import log_uniform
from evenvoice.training.stage import Stage, product

WIDE = PRESETS["sphinx"]
_MODELS = {"sphinx": 0.76, "kaldi": 0.18, "telephone": 0.06}
"""Shares of the scenes. One refiner serves them all."""
_IN_A_ROOM, _QUIET = 0.4, 0.1
_EARLY: Seconds = 0.02
_EARLY_DECAY: Seconds = 0.025
"""The sound to aim for keeps a room's first echoes, and the rest of them die away by a neper in that time."""


class Example(NamedTuple):
    curves: Floats  # (frames, CURVES, POINTS)
    facts: Floats  # (frames, FACTS)
    heard: Floats  # (samples,) at 16 kHz, with unit power.
    wanted: Floats


@kernel
def _describe(tables: Record, seen: Record, estimates: Estimates, curves: Floats, facts: Floats) -> None:
    for row in range(len(curves)):
        evidence.hear(tables.axis, seen, estimates, row, estimates[:0], 0)
        evidence.describe(tables, seen, estimates[row])
        for curve, point in np.ndindex(curves.shape[1:]):
            curves[row, curve, point] = seen.curves[curve, point]
        for fact in range(evidence.FACTS):
            facts[row, fact] = seen.facts[fact]


def describe(config: Config, samples: Floats, learned: Record) -> tuple[Floats, Floats]:
    """The refiner's inputs for an utterance on the int16 scale."""
    preset, tables = PRESETS[config.preset], build_tables(model_for(config), True, "sinc", "cepstral")
    estimates, _ = Estimator(config, preset, tables, learned).push(samples.astype(np.float32), True)
    curves = np.empty((len(estimates), evidence.CURVES, POINTS), np.float32)
    facts = np.empty((len(estimates), evidence.FACTS), np.float32)
    _describe(evidence.tables_of(preset), allocate(evidence.EVIDENCE), estimates, curves, facts)
    return curves, facts


class ExampleMaker(Stage):
    def __init__(self, rng: Generator, material: Material, length: int) -> None:
        super().__init__(rng, WIDE, material, length)
        self.length = length

    def draw(self, dry: Floats | None = None) -> Example:
        """A scene round the speech `dry`, which is repeated to fill it, or else round phrases of the material."""
        rng, make = self.rng, self.signals
        config = Config(preset=rng.choice(list(_MODELS), p=list(_MODELS.values())), target="neural")
        line, room = self.band_limit(), self.rooms.draw() if rng.random() < _IN_A_ROOM else None
        if config.output_rate < WIDE.rate:
            line = product(line, make.hertz < 0.48 * config.output_rate)
        colour = make.response(rng.normal(0, 6), rng.uniform(0, 3))
        dry = self.talk(self.length, pause=0.5, phrase=2.5) if dry is None else np.resize(dry, self.length)
        wet = make.filtered(dry, product(colour, line, room))
        wanted = wet if room is None else make.filtered(dry, product(colour, line, self._early(room)))

        quiet = rng.random() < _QUIET * (1 if room is None else 2)
        snr_db = rng.uniform(22, 60) if quiet else rng.triangular(-3, 5, 22) + 7 * (room is not None)
        shared = [part for part, odds in ((line, 1), (room, 0.3)) if part is not None and rng.random() < odds]
        noise = make.filtered(self.noises.background(), product(*shared)) if shared else self.noises.background()
        heard = wet + noise * (wet.std() / (noise.std() + 1e-9) * 10 ** (-snr_db / 20))

        unit = 1 / (heard.std() + 1e-9)
        samples = np.round(log_uniform(rng, 100, 3000) * unit * soxr.resample(heard, WIDE.rate, config.output_rate))
        learned = allocate(LEARNED)
        if rng.random() < 0.5:  # The processor has met this speaker and this noise before.
            describe(config, samples[len(samples) // 2 :], learned)
        curves, facts = describe(config, samples, learned)
        frames = self.length // WIDE.hop - 2  # As many in every preset.
        return Example(curves[:frames], facts[:frames], unit * heard, unit * wanted)

    def _early(self, room: Floats) -> Floats:
        kept = np.exp(-np.clip((self.signals.seconds - _EARLY) / _EARLY_DECAY, 0, 20))
        return np.asarray(scipy.fft.rfft(scipy.fft.irfft(room) * kept))

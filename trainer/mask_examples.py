"""Training examples for the mask network: a noisy mixture, its input features, and the sound to aim for."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.fft
import soxr
from numpy.random import Generator

from evenvoice.config import PresetName
from evenvoice.engine.compiled.records import Floats, allocate
from evenvoice.engine.learned import Learned
from evenvoice.presets import PRESETS, Seconds
from evenvoice.training.sampling import Material
from evenvoice.training.simulation.signals import log_uniform
from evenvoice.training.simulation.simulator import WIDE, Simulator, product
from trainer.estimates import estimates_of
from trainer.simulation.codecs import through_a_codec
from trainer.simulation.positions import draw_room

_PRESETS = {"sphinx": 0.76, "kaldi": 0.18, "telephone": 0.06}  # Shares of the mixtures. One network serves them all.
_IN_A_ROOM = 0.4  # Share of the mixtures.
_MOVING = 0.4  # Share of the mixtures in a room in which the talker moves between two places.
_DRR_RANGE_DB = (-12.0, 8.0)  # The direct-to-reverberant ratio at such a place.
_CODED = 0.2  # Share of the mixtures.
_QUIET = 0.1  # Share of the mixtures outside a room that have hardly any noise.
_EARLY: Seconds = 0.02  # The sound to aim for keeps the reflections that arrive within this time.
_EARLY_DECAY: Seconds = 0.025  # Later reflections die away by 8.7 dB in this time.


class Example(NamedTuple):
    spectral: Floats  # (frames, SPECTRAL, FINE_BANDS)
    scalars: Floats  # (frames, SCALARS)
    heard: Floats  # (samples,) at 16 kHz, with unit power.
    wanted: Floats


def draw_line(simulator: Simulator, shares: Mapping[str, float]) -> tuple[PresetName, Floats | None]:
    """A preset, drawn by its share, and the response of a line that passes no more than that preset can hold."""
    preset = simulator.rng.choice(list(shares), p=list(shares.values()))
    line = simulator.band_limit()
    rate = PRESETS[preset].rate
    if rate < WIDE.rate:
        line = product(line, simulator.signals.hertz < 0.48 * rate)
    return preset, line


class ExampleMaker(Simulator):
    def __init__(self, rng: Generator, material: Material, length: int) -> None:
        super().__init__(rng, WIDE, material, length)
        self.length = length

    def draw(self, dry: Floats | None = None) -> Example:
        """A mixture round the speech `dry`, which is repeated to fill it, or else round phrases of the material."""
        rng, make = self.rng, self.signals
        preset, line = draw_line(self, _PRESETS)
        places = self._places() if rng.random() < _IN_A_ROOM else []
        room = places[0] if places else None
        path = product(make.response(rng.normal(0, 6), rng.uniform(0, 3)), line)
        dry = self.phrases(self.length, pause=0.5, phrase=2.5) if dry is None else np.resize(dry, self.length)
        wet = wanted = make.filtered(dry, path)
        if places:
            pan_angle = np.clip(0.5 + make.wander(log_uniform(rng, 0.1, 1)), 0, 1) * np.float32(np.pi / 2)
            shares = [wet * np.cos(pan_angle), wet * np.sin(pan_angle)] if len(places) > 1 else [wet]
            wanted = np.sum([*map(make.filtered, shares, map(self._early, places))], axis=0)
            wet = np.sum([*map(make.filtered, shares, places)], axis=0)

        quiet = rng.random() < _QUIET * (1 if room is None else 2)
        snr_db = rng.uniform(22, 60) if quiet else rng.triangular(-3, 5, 22) + (0 if room is None else 7)
        shared = [part for part, odds in ((line, 1), (room, 0.3)) if part is not None and rng.random() < odds]
        noise = make.filtered(self.noises.background(), product(*shared)) if shared else self.noises.background()
        heard = wet + noise * (wet.std() / (noise.std() + 1e-9) * 10 ** (-snr_db / 20))
        if rng.random() < _CODED:
            heard = through_a_codec(rng, heard, WIDE.rate)

        unit = 1 / (heard.std() + 1e-9)
        samples = np.round(log_uniform(rng, 100, 3000) * unit * soxr.resample(heard, WIDE.rate, PRESETS[preset].rate))
        learned = allocate(Learned)
        if rng.random() < 0.5:  # The processor has met this speaker and this noise before.
            estimates_of(samples[len(samples) // 2 :], learned, preset=preset)
        frames = self.length // WIDE.hop - 2  # As many in every preset.
        features = estimates_of(samples, learned, preset=preset)[1]["features"][:frames]
        return Example(features["spectral"], features["scalars"], unit * heard, unit * wanted)

    def _places(self) -> list[Floats]:
        """The complex responses, of unit energy, at the one or two places in a room that the talker speaks from."""
        if self.rng.random() > _MOVING:
            return [self.rooms.draw()]
        room = draw_room(self.rooms)
        responses = [room(), room()]
        for response in responses:
            response[0] = np.linalg.norm(response) * 10 ** (self.rng.uniform(*_DRR_RANGE_DB) / 20)
        return [scipy.fft.rfft(np.float32(each / np.linalg.norm(each)), self.length) for each in responses]

    def _early(self, room: Floats) -> Floats:
        kept = np.exp(-np.clip((self.signals.seconds - _EARLY) / _EARLY_DECAY, 0, 20))
        return np.asarray(scipy.fft.rfft(scipy.fft.irfft(room) * kept))

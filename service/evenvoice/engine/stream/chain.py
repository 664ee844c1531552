"""One push, end to end: resample, run the pipeline, and render the outputs."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain as concatenated

import numpy as np
from numpy.typing import ArrayLike

from evenvoice.config import PRIMED, Config, preset_of
from evenvoice.engine.compiled.records import Floats, Record
from evenvoice.engine.estimate import ESTIMATE
from evenvoice.engine.model.file import Model
from evenvoice.engine.outputs import Output
from evenvoice.engine.outputs.deltas import Deltas
from evenvoice.engine.outputs.filter_bank import FilterBank
from evenvoice.engine.outputs.own_bands import OwnBands
from evenvoice.engine.outputs.scale_cepstrum import ScaleCepstrum
from evenvoice.engine.spectrum.edges import Mirror
from evenvoice.engine.spectrum.resample import Resampler
from evenvoice.engine.stream.estimator import Estimator
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.samples import on_int16_scale
from evenvoice.engine.stream.waveform import Waveform
from evenvoice.presets import PRESETS

_NOTHING = np.empty(0, np.float32)
_PIECE = 40000  # Samples. A longer push is worked through in pieces, so that its estimates stay in the cache.


def _features_for(config: Config) -> type[Output]:
    if config.features == "scale-cepstrum":
        return ScaleCepstrum
    preset = preset_of(config)
    return OwnBands if preset == PRESETS[preset.model] else FilterBank


class Chain:
    """A processor on a given model, which keeps what it learns in the caller's record."""

    def __init__(self, config: Config, model: Model, learned: Record) -> None:
        preset, rate = PRESETS[config.preset], config.sample_rate or config.output_rate
        self._config, self._model, self._learned = config, model, learned
        self._resampler = Resampler(rate, preset.rate) if rate != preset.rate else None
        self._mirror = None if preset.snip_edges else Mirror(preset)
        self._estimator = Estimator(config, model, learned)
        self._features = _features_for(config)(config, self._estimator.tables, learned)
        self._audio = Waveform(config, self._estimator.tables, learned) if config.audio else None
        self._deltas = Deltas(config.deltas, config.dim // (1 + config.deltas)) if config.deltas else None
        self._late_tracks = np.empty((3, 0), np.float32)

    @property
    def config(self) -> Config:
        return self._config

    def prime(self, samples: ArrayLike) -> None:
        """Learn the noise, the room and the speaker from `samples`, as from an utterance, and give no output.

        A short recording comes out far better if it is heard this way first. Frames that are held stay held.
        """
        for_wpe = self._config.audio and self._config.target == "neural"  # Only WPE learns from the audio output.
        Chain(replace(self._config, audio=for_wpe), self._model, self._learned).process(samples)

    def push(self, samples: ArrayLike) -> Frames:
        """Take any number of mono samples, int16 or floats in [-1, 1], and return the frames that are ready.

        If the samples are refused, the processor is left as it was.
        """
        checked = on_int16_scale(samples)
        if len(checked) <= _PIECE:
            return self._advance(checked, False)
        return Frames.join(self._advance(checked[at : at + _PIECE], False) for at in range(0, len(checked), _PIECE))

    def flush(self) -> Frames:
        """End the utterance, and return its remaining frames. What was learned of noise and speaker is kept."""
        return self._advance(_NOTHING, True)

    def process(self, samples: ArrayLike) -> Frames:
        """`push` and then `flush`: all the frames of one utterance."""
        return Frames.join([self.push(samples), self.flush()])

    def _advance(self, samples: Floats, last: bool) -> Frames:
        if self._resampler:
            samples = self._resampler.push(samples, last)
        framed = self._mirror.push(samples, last) if self._mirror else samples
        estimates, tracks = self._estimator.push(framed, last)
        features = self._features.push(framed, estimates, last)
        audio = self._audio.push(samples, estimates, last) if self._audio else _NOTHING
        if self._deltas:
            features = self._deltas.push(features, last)
            tracks = np.concatenate((self._late_tracks, tracks), axis=1)
            tracks, self._late_tracks = tracks[:, : len(features)], tracks[:, len(features) :].copy()
        return Frames(features, tracks[0], tracks[1], tracks[2], audio)


def load_all_but_the_estimate(chain: Chain) -> None:
    """Load or compile each of its kernels but `estimate_frames`, which another process may be compiling meanwhile."""
    if chain._resampler:
        chain._resampler.push(_NOTHING, True)
    rows = chain._features.push(_NOTHING, np.empty(0, ESTIMATE), True)
    if chain._audio:
        chain._audio.push(_NOTHING, np.empty(0, ESTIMATE), True)
    if chain._deltas:
        chain._deltas.push(rows, True)


def stream_utterance(chain: Chain, blocks: Iterable[Floats], prime: bool = False) -> Iterator[Frames]:
    """Push each block, and then flush. With `prime`, the first `PRIMED` seconds are heard once beforehand."""
    blocks, first = iter(blocks), [_NOTHING]
    if prime:
        wanted = lacking = PRIMED * (chain.config.sample_rate or chain.config.output_rate)
        while lacking > 0 and (block := next(blocks, None)) is not None:
            first.append(block)
            lacking -= len(block)
        chain.prime(np.concatenate(first)[:wanted])
    for block in concatenated(first[1:], blocks):
        yield chain.push(block)
    yield chain.flush()

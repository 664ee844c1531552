"""One push, end to end: resample, run the pipeline, and add the deltas."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain as concatenated

import numpy as np
from numpy.typing import ArrayLike

from evenvoice.config import PRIMED, Config, preset_of
from evenvoice.engine.compiled.records import Floats, Record
from evenvoice.engine.enhance import focus
from evenvoice.engine.model.file import Model
from evenvoice.engine.outputs import filter_bank, model_bands, scale_cepstrum
from evenvoice.engine.outputs.deltas import Deltas
from evenvoice.engine.pipeline import FRAME_STATS
from evenvoice.engine.spectrum.resample import Resampler
from evenvoice.engine.stream import batch
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.samples import on_int16_scale
from evenvoice.presets import PRESETS


def _output_for(config: Config) -> batch.Output:
    if config.features == "scale-cepstrum":
        return scale_cepstrum.bind
    preset = preset_of(config)
    return model_bands.bind if preset == PRESETS[preset.model] else filter_bank.bind


class Chain:
    """A processor on a given model, which keeps what it learns in the caller's record."""

    def __init__(self, config: Config, model: Model, learned: Record) -> None:
        rate, width = config.sample_rate or config.output_rate, config.dim // (1 + config.deltas)
        self._config, self._model, self._learned = config, model, learned
        self._resampler = Resampler(rate, config.output_rate) if rate != config.output_rate else None
        self._stream = batch.Stream(config, model, learned, _output_for(config), width)
        self._deltas = Deltas(config.deltas, width) if config.deltas else None
        self._late_tracks = np.empty((FRAME_STATS, 0), np.float32)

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
        return self._advance(on_int16_scale(samples), False)

    def flush(self) -> Frames:
        """End the utterance, and return its remaining frames. What was learned of noise and speaker is kept."""
        return self._advance(batch.NOTHING, True)

    def process(self, samples: ArrayLike) -> Frames:
        """`push` and then `flush`: all the frames of one utterance."""
        return Frames.join([self.push(samples), self.flush()])

    def forget(self) -> None:
        """Have the focus forget the talker and the bystander, and keep every voice until it has new evidence."""
        if self._config.focus == "near":
            focus.forget_everyone(self._stream.bindings["focus"].memory, self._learned)

    def _advance(self, samples: Floats, last: bool) -> Frames:
        if self._resampler:
            samples = self._resampler.push(samples, last)
        frames = self._stream.push(samples, last)
        return self._with_deltas(self._deltas, frames, last) if self._deltas else frames

    def _with_deltas(self, deltas: Deltas, frames: Frames, last: bool) -> Frames:
        features = deltas.push(frames.features, last)
        tracks = np.concatenate(
            (self._late_tracks, (frames.warp, frames.speech, frames.snr_db, frames.dropped)), axis=1
        )
        warp, speech, snr_db, dropped = tracks[:, : len(features)]
        self._late_tracks = tracks[:, len(features) :].copy()
        return Frames(features, warp, speech, snr_db, frames.audio, dropped)


def push_together(chains: Sequence[Chain], blocks: Sequence[Floats]) -> list[Frames]:
    """What `push` would give for each chain, by one compiled call. The blocks are checked, and on the int16 scale."""
    blocks = [c._resampler.push(x) if c._resampler else x for c, x in zip(chains, blocks, strict=True)]
    results = zip(chains, batch.push_together([chain._stream for chain in chains], blocks), strict=True)
    return [chain._with_deltas(chain._deltas, frames, False) if chain._deltas else frames for chain, frames in results]


def stream_utterance(chain: Chain, blocks: Iterable[Floats], prime: bool = False) -> Iterator[Frames]:
    """Push each block, and then flush. With `prime`, the first `PRIMED` seconds are heard once beforehand."""
    blocks, first = iter(blocks), [batch.NOTHING]
    if prime:
        wanted = lacking = PRIMED * (chain.config.sample_rate or chain.config.output_rate)
        while lacking > 0 and (block := next(blocks, None)) is not None:
            first.append(block)
            lacking -= len(block)
        chain.prime(np.concatenate(first)[:wanted])
    for block in concatenated(first[1:], blocks):
        yield chain.push(block)
    yield chain.flush()

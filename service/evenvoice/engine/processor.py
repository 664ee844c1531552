"""The streaming processor, which does all of evenvoice's signal work."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evenvoice.config import Config
from evenvoice.engine import pipeline
from evenvoice.engine.compiled.records import BANDS, boxed
from evenvoice.engine.frames import Frames
from evenvoice.engine.model.file import Model
from evenvoice.engine.noise.corrector import LOOK_AHEAD
from evenvoice.engine.outputs.audio import Resynthesizer
from evenvoice.engine.outputs.deltas import Deltas
from evenvoice.engine.outputs.scale_cepstrum import ScaleCepstrum
from evenvoice.engine.samples import on_int16_scale
from evenvoice.engine.spectrum.resample import Resampler
from evenvoice.engine.state import export_state, import_state
from evenvoice.engine.tables import build_tables, model_for
from evenvoice.errors import ConfigError
from evenvoice.presets import PRESETS

_FLOAT = np.dtype(np.float32)
_NOTHING = np.empty(0, _FLOAT)
_NO_GAINS = np.empty((0, BANDS), _FLOAT)
_BEFORE_THE_FIRST_SAMPLE = np.zeros(1, _FLOAT)


class Processor:
    """Normalizes one stream of audio for noise and speaker, as it arrives.

    The output does not depend on how the input is cut into pushes. A frame leaves 40 ms after its
    window ends; each order of deltas adds 20 ms, and resampling its own lag. Use a processor from
    one thread at a time. Different processors run in parallel, since the work releases the GIL.
    """

    def __init__(self, config: Config | None = None, state: dict[str, Any] | None = None) -> None:
        """`state`, from `Processor.state`, lets this one start with what another had learned."""
        self._config = config = Config() if config is None else config
        if not isinstance(config, Config):
            raise ConfigError(f"A processor takes a Config, not a {type(config).__name__}. Pass Config(...).")
        preset = PRESETS[config.preset]
        tables = build_tables(self._model(), config.noise != "none", config.warp_method, config.warp_domain)
        self._stream = pipeline.new_stream(config)
        self._table_box, self._stream_box = boxed(tables), boxed(self._stream)
        if state is not None:
            import_state(state, self._stream.learned, config.preset)
        self._window, self._hop, self._width = preset.window, preset.hop, config.dim // (1 + config.deltas)
        self._samples = _BEFORE_THE_FIRST_SAMPLE
        self._waiting = 0

        rate = config.sample_rate or preset.rate
        self._resampler = Resampler(rate, preset.rate) if rate != preset.rate else None
        self._resynthesizer = Resynthesizer(preset) if config.audio else None
        self._scale_cepstrum = None
        if config.features == "scale-cepstrum":
            self._scale_cepstrum = ScaleCepstrum(preset, self._stream.learned.scale_cepstrum, config.cmn)
        self._deltas = Deltas(config.deltas, self._width) if config.deltas else None
        self._late_tracks = np.empty((3, 0), _FLOAT)

    def _model(self) -> Model:
        return model_for(self._config)

    @property
    def config(self) -> Config:
        return self._config

    def push(self, samples: ArrayLike) -> Frames:
        """Take any number of mono samples, int16 or floats in [-1, 1], and return the frames that are ready.

        If the samples are refused, the processor is left as it was.
        """
        checked = on_int16_scale(samples)
        return self._advance(checked if self._resampler is None else self._resampler.push(checked), False)

    def flush(self) -> Frames:
        """End the utterance, and return its remaining frames. What was learned of noise and speaker is kept."""
        return self._advance(_NOTHING if self._resampler is None else self._resampler.push(_NOTHING, last=True), True)

    def process(self, samples: ArrayLike) -> Frames:
        """`push` and then `flush`: all the frames of one utterance."""
        return Frames.join([self.push(samples), self.flush()])

    def state(self) -> dict[str, Any]:
        """What has been learned, as a few kilobytes of JSON-ready data.

        Taken after `flush`, it lets a new processor go on exactly as this one does. Taken within an
        utterance, it leaves out the frames that are still held.
        """
        return export_state(self._stream.learned, self._config.preset)

    def _learn_from(self, other: "Processor") -> None:
        """What passing `other.state()` to the constructor does, without the way through text."""
        self._stream.learned = other._stream.learned

    def _advance(self, samples: NDArray[Any], last: bool) -> Frames:
        held = np.concatenate((self._samples, samples), dtype=_FLOAT)
        count = max(0, (len(held) - 1 - self._window) // self._hop + 1)
        ready = self._waiting + count if last else max(0, self._waiting + count - LOOK_AHEAD)
        features, tracks, audio = np.empty((ready, self._width), _FLOAT), np.empty((3, ready), _FLOAT), _NOTHING
        gains = np.empty((ready, BANDS), _FLOAT) if self._resynthesizer or self._scale_cepstrum else _NO_GAINS
        pipeline.run(self._table_box, self._stream_box, held, last, features, tracks, gains)
        self._waiting += count - ready
        self._samples = _BEFORE_THE_FIRST_SAMPLE if last else held[count * self._hop :].copy()

        if self._resynthesizer:
            audio = self._resynthesizer.push(samples, gains, last)
        if self._scale_cepstrum:
            features = self._scale_cepstrum.push(samples, gains, last)
        if self._deltas:
            features = self._deltas.push(features, last)
            tracks = np.concatenate((self._late_tracks, tracks), axis=1)
            tracks, self._late_tracks = tracks[:, : len(features)], tracks[:, len(features) :].copy()
        return Frames(features, tracks[0], tracks[1], tracks[2], audio)


def stream_utterance(processor: Processor, blocks: Iterable[ArrayLike]) -> Iterator[Frames]:
    """Push each block, and then flush."""
    for block in blocks:
        yield processor.push(block)
    yield processor.flush()

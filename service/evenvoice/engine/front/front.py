"""The front's steps, in order: choose the channels and resample them, cancel the echo, and steer the array."""

from copy import copy

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.jit import direct
from evenvoice.engine.compiled.records import Floats, boxed, copied_array
from evenvoice.engine.front import echo, faults, meter, spectra
from evenvoice.engine.front.beamformer import Beamformer, Mask
from evenvoice.engine.front.dereverberation import Dereverberator
from evenvoice.engine.front.masks import Guide, MaskQueue
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.spectrum.resample import Resampler
from evenvoice.presets import FRAME_SHIFT, PRESETS

_MOST_FRAMES = 64  # That are processed at once, so that a long push needs little memory.
_NO_SAMPLES = np.empty(0, np.float32)
_NO_MASKS = np.empty(0, Mask)


class Front:
    """Takes samples on the int16 scale: (samples,), or (samples, channels) with a layout. Its output is aligned."""

    def __init__(self, config: Config, guide: Guide | None = None) -> None:
        """Several microphones need a `guide`."""
        rate, layout = config.sample_rate or config.output_rate, config.layout or ""
        self._channels = np.array([n for letter in "MR" for n in range(len(layout)) if layout[n] == letter], np.intp)
        resampled = max(len(self._channels), 1) * (rate != config.output_rate)
        self._resamplers = [Resampler(rate, config.output_rate) for _ in range(resampled)]
        self.device = _Device(config, guide) if len(self._channels) > 1 else None
        self.echo = self.device.echo if self.device else None

    def share_learning(self, other: "Front") -> None:
        """From now on, go on from what `other` has learned, and teach it what this one hears."""
        if self.device and other.device:
            for own, others in zip(self.device.stages, other.device.stages, strict=True):
                own.learned = others.learned

    def push(self, samples: Floats, last: bool = False) -> Floats:
        return self.combine(self.resample(samples, last), last)

    def resample(self, samples: Floats, last: bool = False) -> Floats:
        """At the preset's rate: (samples,), or with a layout (channels in use, samples)."""
        if samples.ndim == 1:
            return self._resamplers[0].push(samples, last) if self._resamplers else samples
        signal = samples.T.take(self._channels, axis=0)
        if self._resamplers:
            signal = np.array([each.push(row, last) for each, row in zip(self._resamplers, signal, strict=True)])
        return signal

    def combine(self, signal: Floats, last: bool = False) -> Floats:
        """One channel from what `resample` gave."""
        if self.device:
            return self.device.push(signal, last)
        return signal if signal.ndim == 1 else signal[0]


class _Device:
    """Several channels at the preset's rate in, and one out. Its sound runs on from one utterance into the next."""

    def __init__(self, config: Config, guide: Guide | None) -> None:
        microphones, references = ((config.layout or "").count(letter) for letter in "MR")
        self._tables, self._stride = boxed(spectra.transformer_for(config.output_rate)), RATE // config.output_rate
        self.echo = echo.Echo(microphones, references) if references else None
        self._array = (Dereverberator(microphones), Beamformer(microphones)) if microphones > 1 else None
        self._masks = MaskQueue(guide, PRESETS[PRESETS[config.preset].model]) if guide else None
        self._health = np.zeros(microphones, faults.Health)
        self._context = hold_back(config) * self._stride - HOP  # Samples that a frame needs besides its own hop.
        self._early = self._context  # Samples that come out next, and are not wanted.
        self.log = meter.Log(round(FRAME_SHIFT * RATE))
        self.log.begin(self._early)
        self._held = np.zeros((microphones + references, self._context), np.float32)
        self._waiting = 0  # Hops among those that have been looked at, and wait for a late reference.
        self._overlap, self._guide_overlap = np.zeros((2, HOP), np.float32)

    @property
    def stages(self) -> list[echo.Echo | Dereverberator | Beamformer]:
        return [*[self.echo] * bool(self.echo), *(self._array or ())]  # type: ignore[list-item]

    def push(self, signal: Floats, last: bool) -> Floats:
        if self._stride > 1:
            signal, narrow = np.zeros((len(signal), self._stride * signal.shape[1]), np.float32), signal
            signal[:, :: self._stride] = narrow
        out = self._advance(signal)
        if last:  # What was drained is left out when it comes again.
            out, self._early = np.concatenate((out, self._drained())), self._held.shape[1]
        return out if self._stride == 1 else out[:: self._stride].copy()

    def take_readings(self, frames: int, last: bool) -> Floats:
        """The echo meter's, for the processor's next `frames`, which may be an utterance's `last`."""
        readings = self.log.take(frames)
        if last:
            self.log.begin(self._early)
        return readings

    def _drained(self) -> Floats:
        """The output that is still owed. It comes from a copy that is fed silence, so that this one can go on."""
        other, owed, parts = self._copy(), self._held.shape[1] - self._early, [_NO_SAMPLES]
        while sum(map(len, parts)) < owed:
            parts.append(other._advance(np.zeros((len(self._held), self._context + HOP), np.float32)))
        return np.concatenate(parts)[:owed]

    def _advance(self, signal: Floats) -> Floats:
        self._held = held = np.concatenate((self._held, signal), axis=1)
        seen = self._context + self._waiting * HOP
        if not (hops := (held.shape[1] - seen) // HOP):
            return _NO_SAMPLES
        if self._array:
            direct[faults.replace_faulty](self._health, held, seen, hops)
        parts = []
        for start in range(0, hops, _MOST_FRAMES):
            frames = self._waiting + min(hops - start, _MOST_FRAMES)
            parts.append(out := self._process(np.ascontiguousarray(held[:, : frames * HOP + self._context]), frames))
            self._waiting = frames - len(out) // HOP
            held = held[:, len(out) :]
        self._held, out = held.copy(), parts[0] if len(parts) == 1 else np.concatenate(parts)
        out, self._early = out[self._early :], max(self._early - len(out), 0)
        return out

    def _process(self, signal: Floats, frames: int) -> Floats:
        """Fewer than `frames` come out while the echo canceller waits for a late reference."""
        if self.echo:
            heard, wanted, readings = self.echo.remove(self._tables, signal)
            self.log.add(readings)
            if not len(heard):
                return _NO_SAMPLES
        else:
            heard = wanted = spectra.spectra_of(self._tables, signal, frames, len(self._health))
        if self._array:
            dereverberator, beamformer = self._array
            wanted, masks = dereverberator.process(wanted), _NO_MASKS
            if self._masks:
                masks = self._masks.push(spectra.synthesize(self._tables, signal, heard, wanted, self._guide_overlap))
            wanted = beamformer.process(wanted, masks)
        return spectra.synthesize(self._tables, signal, heard, wanted, self._overlap)

    def _copy(self) -> "_Device":
        """One that can go on without changing this one. It has no guide, so its beam stays as it is."""
        other = copy(self)
        other.log = copy(self.log)
        other.echo, other._array = copy(self.echo), self._array and (copy(self._array[0]), copy(self._array[1]))
        other._masks, other._health, other._overlap = None, self._health.copy(), self._overlap.copy()
        for stage in other.stages:
            stage.learned, stage.memory = [*map(copied_array, stage.learned)], [*map(copied_array, stage.memory)]
        return other


def hold_back(config: Config) -> int:
    """The most samples at the preset's rate that the front holds back, besides those of resampling."""
    layout = (config.layout or "").replace("N", "")
    return HOP * (2 + echo.LOOK_AHEAD * ("R" in layout)) * config.output_rate // RATE if len(layout) > 1 else 0

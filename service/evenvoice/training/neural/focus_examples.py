"""A mixture as the focus network meets it: what the processor makes of it, and the bounds for what is left."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal
import soxr
from numpy.typing import NDArray

from evenvoice.config import PresetName
from evenvoice.engine.compiled.records import Floats, allocate
from evenvoice.engine.enhance import input_features
from evenvoice.engine.enhance.focus_inputs import level_weights
from evenvoice.engine.enhance.input_features import AHEAD, FORGETTING
from evenvoice.engine.enhance.mask_network import STRIDE
from evenvoice.engine.spectrum import fft, mel
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS, axis_of
from evenvoice.engine.stream.state import LEARNED
from evenvoice.presets import PRESETS, Preset
from evenvoice.training.neural.estimates import estimates_of
from evenvoice.training.neural.mask_examples import WIDE, draw_line
from evenvoice.training.simulation.bystanders import BYSTANDER, SECOND_TALKER, MixtureMaker
from evenvoice.training.simulation.signals import log_uniform

_PRESETS = {"sphinx": 0.68, "kaldi": 0.16, "telephone": 0.16}  # Shares of the examples.
COMPRESSION = 0.3  # The power of the magnitudes that the loss compares.
_STAY = (0, 400)  # Frames before and after a bystander's speech in which they count as present.
_TURN = (2, 12)  # Frames before and after a frame of speech in which its speaker still has the floor.
_RINGING = (4, 30)  # The same for a bystander, whose reverberation lasts longer.


Array = Any  # Of NumPy in one example, and of PyTorch, with one more axis, in a batch.


class Observed(NamedTuple):
    """The network's inputs before a profile is taken from them, for each run: every `STRIDE`th frame."""

    spectra: Array  # (runs, 4, FINE_BANDS): the log power of the frame and of those 1, 2 and 4 frames later.
    context: (
        Array  # (runs, 4, FINE_BANDS): the log power of the noise and of the recent past, the pitch's comb, the gain.
    )
    scalars: Array  # (runs, 4): speech presence, smoothed and in this frame; periodicity; the pitch period in hops.
    weights: Array  # (runs, FINE_BANDS): each fine band's share in a level, which is 0 above the Nyquist frequency.


class Truth(NamedTuple):
    magnitudes: Array  # (runs, STRIDE, 3, FINE_BANDS), compressed: as heard, the least to leave, and the most.
    talker: Array  # (runs,): 1 where a talker has the floor, or no one does and there is no bystander.
    judged: Array  # (runs,): 0 in the pauses of a mixture that has a bystander.
    ambiguous: Array  # (runs,): 1 where the talker is turned away, or a second one speaks.
    bystander: Array  # (runs,): 1 while a bystander is present.
    drr_db: Array  # (runs,): of the speaker.
    speaker: Array  # (runs,): who speaks and is the loudest, or -1.
    people: Array  # (runs, SPEAKERS): as in the mixture.


def _to_fine_bands(preset: Preset) -> Floats:
    axis = axis_of(preset)
    return np.asarray(axis.share[:, None] * np.eye(FINE_BANDS, dtype=np.float32)[axis.fine_band])


def observe(name: PresetName, samples: Floats) -> Observed:
    """For an utterance on the int16 scale. The engine's kernels compute the same, a frame at a time."""
    preset, frames = PRESETS[name], estimates_of(samples, allocate(LEARNED), preset=name)
    axis, now = axis_of(preset), np.arange(0, len(frames), STRIDE)
    spectra = np.log(frames["power"] @ _to_fine_bands(preset) + 1e-6)
    recent, start = spectra.copy(), round(1 / FORGETTING)  # A plain mean at first, and then a leaky one.
    recent[1 : start + 1] = spectra[:start].cumsum(axis=0) / np.arange(1, start + 1)[:, None]
    leak = np.array([[FORGETTING, 0], [1, FORGETTING - 1]], np.float32)
    recent[start + 1 :] = scipy.signal.lfilter(*leak, spectra[start:-1], 0, -leak[1][1] * recent[start : start + 1])[0]
    noise = (frames["noise"][now] - axis.log_areas) @ axis.interpolation
    scalars = [frames[field][now] for field in ("speech", "frame_speech", "periodicity", "period")]
    lags = np.rint(frames["period"][now] * preset.hop).astype(int) % fft.BINS
    comb = frames["periodicity"][now, None] * input_features.tables_of(preset).combs[lags]
    return Observed(
        spectra[np.minimum(now[:, None] + AHEAD, len(frames) - 1)],
        np.stack([noise, recent[now], comb, frames["gain"][now] @ axis.interpolation], axis=1),
        np.stack(scalars, axis=1),
        np.broadcast_to(level_weights(preset), (len(now), FINE_BANDS)),
    )


def _compressed(sound: Floats) -> Floats:
    """(frames, FINE_BANDS) magnitudes, framed as the audio output frames them."""
    frames = np.lib.stride_tricks.sliding_window_view(sound, WIDE.window)[:: WIDE.hop]
    spectra = scipy.fft.rfft(frames * mel.window(WIDE).astype(np.float32), fft.SIZE)[:, :-1]
    return np.asarray(((spectra.real**2 + spectra.imag**2) @ _to_fine_bands(WIDE) + 1e-9) ** (COMPRESSION / 2))


def _around(active: Array, reach: tuple[int, int]) -> NDArray[np.bool_]:
    size = sum(reach) + 1
    return np.asarray(scipy.ndimage.maximum_filter1d(active, size, origin=size // 2 - reach[0]))


def draw_example(maker: MixtureMaker) -> tuple[Observed, Truth]:
    """Noise is left to other stages, so it may stay or go."""
    rng, make, mixture = maker.rng, maker.signals, maker.draw()
    sounds, (preset, line) = [sound.astype(np.float32) for sound in mixture[:3]], draw_line(maker, _PRESETS)
    talker, bystander, noise = sounds if line is None else (make.filtered(sound, line) for sound in sounds)
    heard = talker + bystander + noise
    gain = log_uniform(rng, 100, 5000)
    observed = observe(preset, np.round(gain * soxr.resample(heard, WIDE.rate, PRESETS[preset].rate, "MQ")))

    runs = len(observed.scalars) - 2
    speaking = mixture.speaking[:, 1 : 1 + runs * STRIDE]  # A frame's middle is in its second hop.
    has_floor, alone = _around(speaking[:BYSTANDER].any(axis=0), _TURN), not speaking[BYSTANDER].any()
    total, least = (_compressed(sound)[: runs * STRIDE] for sound in (heard, talker))
    most = total if alone else np.minimum(_compressed(talker + noise)[: runs * STRIDE], total)
    speaker = np.where(speaking.any(axis=0), speaking.argmax(axis=0), -1)
    drr_db = mixture.drr_db[speaker, 1 + np.arange(len(speaker))]
    speaker[has_floor & (speaker == BYSTANDER)] = -1
    if mixture.people[SECOND_TALKER] == mixture.people[BYSTANDER]:
        speaker[speaker == SECOND_TALKER] = BYSTANDER
    judged = has_floor | alone | _around(speaking[BYSTANDER], _RINGING)
    present, ambiguous = _around(speaking[BYSTANDER], _STAY), mixture.ambiguous[: len(speaker)]
    labels = np.array([has_floor | alone, judged, ambiguous, present, drr_db], np.float32)[:, ::STRIDE]
    bounds = np.stack([total, np.minimum(least, most) * has_floor[:, None], most], axis=1)
    people = np.broadcast_to(mixture.people, (runs, len(mixture.people)))
    truth = Truth._make([bounds.reshape(runs, STRIDE, 3, FINE_BANDS), *labels, speaker[::STRIDE], people])
    return Observed(*(part[:runs] for part in observed)), truth

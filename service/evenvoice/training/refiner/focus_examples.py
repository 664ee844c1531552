"""A mixture as the focus network meets it: what the processor makes of it, and the bounds for what is left."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal
import soxr
from numpy.typing import NDArray

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, allocate
from evenvoice.engine.estimate import POINTS
from evenvoice.engine.estimator import Estimator
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.neural import evidence
from evenvoice.engine.neural.focus import AHEAD, level_weights
from evenvoice.engine.neural.network import STRIDE
from evenvoice.engine.neural.points import axis_of
from evenvoice.engine.spectrum import fft, mel
from evenvoice.engine.state import LEARNED
from evenvoice.engine.tables import build_tables
from evenvoice.presets import PRESETS, Preset
from evenvoice.training.refiner.bystanders import BYSTANDER, SECOND_TALKER, MixtureMaker
from evenvoice.training.refiner.examples import WIDE
from evenvoice.training.signals import log_uniform
from evenvoice.training.stage import product

_PRESETS = {"sphinx": 0.68, "kaldi": 0.16, "telephone": 0.16}  # Shares of the examples.
COMPRESSION = 0.3  # The power of the magnitudes that the loss compares.
_STAY = (0, 400)  # Frames before and after a bystander's speech in which they count as present.
_TURN = (2, 12)  # Frames before and after a frame of speech in which its speaker still has the floor.
_RINGING = (4, 30)  # The same for a bystander, whose reverberation lasts longer.


Array = Any  # Of NumPy in one example, and of PyTorch, with one more axis, in a batch.


class Observed(NamedTuple):
    """The network's inputs before a profile is taken from them, for each run: every `STRIDE`th frame."""

    spectra: Array  # (runs, 4, POINTS): the log power of the frame and of those 1, 2 and 4 frames later.
    context: Array  # (runs, 4, POINTS): the log power of the noise and of the recent past, the pitch's comb, the gain.
    scalars: Array  # (runs, 4): speech presence, smoothed and in this frame; periodicity; the pitch period in hops.
    weights: Array  # (runs, POINTS): each point's share in a level, which is 0 above the Nyquist frequency.


class Truth(NamedTuple):
    magnitudes: Array  # (runs, STRIDE, 3, POINTS), compressed: as heard, the least to leave, and the most.
    talker: Array  # (runs,): 1 where a talker has the floor, or no one does and there is no bystander.
    judged: Array  # (runs,): 0 in the pauses of a mixture that has a bystander.
    doubtful: Array  # (runs,): 1 where the talker is turned away, or a second one speaks.
    bystander: Array  # (runs,): 1 while a bystander is present.
    drr_db: Array  # (runs,): of the speaker.
    speaker: Array  # (runs,): who speaks and is the loudest, or -1.


def _to_points(preset: Preset) -> Floats:
    axis = axis_of(preset)
    return np.asarray(axis.share[:, None] * np.eye(POINTS, dtype=np.float32)[axis.point])


def observe(config: Config, samples: Floats) -> Observed:
    """For an utterance on the int16 scale. The engine's kernels compute the same, a frame at a time."""
    preset, tables = PRESETS[config.preset], build_tables(model_for(config), True, "sinc", "cepstral")
    frames, _ = Estimator(config, preset, tables, allocate(LEARNED)).push(samples.astype(np.float32), True)
    axis, now = axis_of(preset), np.arange(0, len(frames), STRIDE)
    spectra = np.log(frames["power"] @ _to_points(preset) + 1e-6)
    recent, start = spectra.copy(), round(1 / evidence.FORGETTING)  # A plain mean at first, and then a leaky one.
    recent[1 : start + 1] = spectra[:start].cumsum(axis=0) / np.arange(1, start + 1)[:, None]
    leak = np.array([[evidence.FORGETTING, 0], [1, evidence.FORGETTING - 1]], np.float32)
    recent[start + 1 :] = scipy.signal.lfilter(*leak, spectra[start:-1], 0, -leak[1][1] * recent[start : start + 1])[0]
    noise = (frames["noise"][now] - axis.log_areas) @ axis.spread
    talk, voice, voicing, period = (frames[name][now] for name in ("talk", "voice", "voicing", "period"))
    comb = voicing[:, None] * evidence.tables_of(preset).combs[np.rint(period * preset.hop).astype(int) % fft.BINS]
    return Observed(
        spectra[np.minimum(now[:, None] + AHEAD, len(frames) - 1)],
        np.stack([noise, recent[now], comb, frames["gain"][now] @ axis.spread], axis=1),
        np.stack([talk, voice, voicing, period], axis=1),
        np.broadcast_to(level_weights(preset), (len(now), POINTS)),
    )


def _compressed(sound: Floats) -> Floats:
    """(frames, POINTS) magnitudes, framed as the audio output frames them."""
    frames = np.lib.stride_tricks.sliding_window_view(sound, WIDE.window)[:: WIDE.hop]
    spectra = scipy.fft.rfft(frames * mel.window(WIDE).astype(np.float32), fft.SIZE)[:, :-1]
    return np.asarray(((spectra.real**2 + spectra.imag**2) @ _to_points(WIDE) + 1e-9) ** (COMPRESSION / 2))


def _around(active: Array, reach: tuple[int, int]) -> NDArray[np.bool_]:
    size = sum(reach) + 1
    return np.asarray(scipy.ndimage.maximum_filter1d(active, size, origin=size // 2 - reach[0]))


def draw_example(maker: MixtureMaker) -> tuple[Observed, Truth]:
    """Noise is left to other stages, so it may stay or go."""
    rng, make, mixture = maker.rng, maker.signals, maker.draw()
    config = Config(preset=rng.choice(list(_PRESETS), p=list(_PRESETS.values())), warp="none")
    sounds, line = [sound.astype(np.float32) for sound in mixture[:3]], maker.band_limit()
    if config.output_rate < WIDE.rate:
        line = product(line, make.hertz < 0.48 * config.output_rate)
    talker, bystander, noise = sounds if line is None else (make.filtered(sound, line) for sound in sounds)
    heard = talker + bystander + noise
    gain = log_uniform(rng, 100, 5000)
    observed = observe(config, np.round(gain * soxr.resample(heard, WIDE.rate, config.output_rate, "MQ")))

    runs = len(observed.scalars) - 2
    speaking = mixture.speaking[:, 1 : 1 + runs * STRIDE]  # A frame's middle is in its second hop.
    has_floor, alone = _around(speaking[:BYSTANDER].any(axis=0), _TURN), not speaking[BYSTANDER].any()
    total, least = (_compressed(sound)[: runs * STRIDE] for sound in (heard, talker))
    most = total if alone else np.minimum(_compressed(talker + noise)[: runs * STRIDE], total)
    speaker = np.where(speaking.any(axis=0), speaking.argmax(axis=0), -1)
    drr_db = mixture.drr_db[speaker, 1 + np.arange(len(speaker))]
    speaker[has_floor & (speaker == BYSTANDER)] = -1
    speaker[mixture.stepped_up & (speaker == SECOND_TALKER)] = BYSTANDER
    judged = has_floor | alone | _around(speaking[BYSTANDER], _RINGING)
    present, doubtful = _around(speaking[BYSTANDER], _STAY), mixture.doubtful[: len(speaker)]
    labels = np.array([has_floor | alone, judged, doubtful, present, drr_db], np.float32)[:, ::STRIDE]
    bounds = np.stack([total, np.minimum(least, most) * has_floor[:, None], most], axis=1)
    truth = Truth._make([bounds.reshape(runs, STRIDE, 3, POINTS), *labels, speaker[::STRIDE]])
    return Observed(*(part[:runs] for part in observed)), truth

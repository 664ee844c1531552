"""A mixture as the focus network meets it: what the processor makes of it, and the bounds for what is left."""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import soxr
from numpy.typing import NDArray

from evenvoice.config import PresetName
from evenvoice.engine.compiled.records import Floats, allocate
from evenvoice.engine.enhance.input_features import AHEAD
from evenvoice.engine.enhance.mask_network import STRIDE
from evenvoice.engine.estimate import RING
from evenvoice.engine.learned import Learned
from evenvoice.engine.spectrum import fft, mel
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS, averaging, axis_of
from evenvoice.presets import PRESETS
from evenvoice.training.simulation.signals import log_uniform
from evenvoice.training.simulation.simulator import WIDE
from trainer.estimates import estimates_of
from trainer.mask_examples import draw_line
from trainer.simulation.bystanders import BYSTANDER, SECOND_TALKER, MixtureMaker

_PRESETS = {"sphinx": 0.68, "kaldi": 0.16, "telephone": 0.16}  # Shares of the examples.
COMPRESSION = 0.3  # The exponent to which the loss raises magnitudes.
_PRESENCE = (0, 150)  # Frames before and after a bystander's speech in which they count as present.
_TURN = (2, 12)  # Frames before and after a frame of speech in which its speaker still has the floor.
_RINGING = (4, 30)  # The same for a bystander, whose reverberation lasts longer.


Array = Any  # Of NumPy in one example, and of PyTorch, with one more axis, in a batch.


class Observed(NamedTuple):
    """The network's inputs before a profile is taken from them, for each step: every `STRIDE`th frame."""

    spectra: Array  # (steps, 4, FINE_BANDS): the log power of the frame and of those 1, 2 and 4 frames later.
    shared: Array  # (steps, SPECTRAL, FINE_BANDS): the mask network's features, of which three serve here too.
    noise: Array  # This and the next three are the fields of `focus_inputs.FocusInputs`.
    noise_level: Array
    levels: Array
    scalars: Array
    voice: Array  # (steps, ...): all the first GRU's inputs.
    frame_speech: Array
    present: Array  # (steps, FINE_BANDS): 0 above the Nyquist frequency.


class Truth(NamedTuple):
    magnitudes: Array  # (steps, STRIDE, 3, FINE_BANDS), compressed: as heard, the least to leave, and the most.
    talker: Array  # (steps,): 1 where a talker has the floor, or no one does and there is no bystander.
    judged: Array  # (steps,): 0 in the pauses of a mixture that has a bystander.
    bystander: Array  # (steps,): 1 while a bystander is present.
    overlap: Array  # (steps,): 1 where a talker and a bystander both speak.
    drr_db: Array  # (steps,): of the speaker.
    speaker: Array  # (steps,): who speaks, or -1. A talker comes before a bystander.
    people: Array  # (steps, SPEAKERS): as in the mixture.


def observe(preset: PresetName, samples: Floats) -> Observed:
    """For an utterance on the int16 scale."""
    frames, inputs = (each[::STRIDE] for each in estimates_of(samples, allocate(Learned), preset=preset))
    features = inputs["features"]
    steps = np.arange(len(frames))[:, None]
    spectra = features["spectra"][steps, (STRIDE * steps + AHEAD) % RING]
    own = (inputs[name] for name in ("noise", "noise_level", "levels", "scalars"))
    voice = np.hstack([inputs[name] for name in ("envelope", "scalars", "textures")])
    present = np.tile(axis_of(PRESETS[preset]).present, (len(steps), 1))
    return Observed(*map(np.copy, (spectra, features["spectral"], *own, voice, frames["frame_speech"], present)))


def _compressed(sound: Floats) -> Floats:
    """(frames, FINE_BANDS) magnitudes, framed as the audio output frames them."""
    frames = np.lib.stride_tricks.sliding_window_view(sound, WIDE.window)[:: WIDE.hop]
    spectra = scipy.fft.rfft(frames * mel.window(WIDE).astype(np.float32), fft.SIZE)[:, :-1]
    return np.asarray(((spectra.real**2 + spectra.imag**2) @ averaging(WIDE) + 1e-9) ** (COMPRESSION / 2))


def _with_hangover(active: Array, reach: tuple[int, int]) -> NDArray[np.bool_]:
    size = sum(reach) + 1
    return np.asarray(scipy.ndimage.maximum_filter1d(active, size, origin=size // 2 - reach[0]))


def draw_example(maker: MixtureMaker) -> tuple[Observed, Truth]:
    """The bounds let the noise stay or go, since removing it is the job of other stages."""
    rng, make = maker.rng, maker.signals
    mixture = maker.draw()
    sounds = [sound.astype(np.float32) for sound in (mixture.talker, mixture.bystander, mixture.noise)]
    preset, line = draw_line(maker, _PRESETS)
    talker, bystander, noise = sounds if line is None else (make.filtered(sound, line) for sound in sounds)
    heard = talker + bystander + noise
    recorded = heard * mixture.gain * log_uniform(rng, 150, 4000)
    observed = observe(preset, np.round(soxr.resample(recorded, WIDE.rate, PRESETS[preset].rate, "MQ")))

    steps = len(observed.scalars) - 2  # The last steps look past the end of the sound.
    speaking = mixture.speaking[:, 1 : 1 + steps * STRIDE]  # A frame's middle is in its second hop.
    talking, bystander_speaks = (each.any(axis=0) for each in np.split(speaking, [BYSTANDER]))
    has_floor = _with_hangover(talking, _TURN)
    alone = not bystander_speaks.any()
    total, least = (_compressed(sound)[: steps * STRIDE] for sound in (heard, talker))
    most = total if alone else np.minimum(_compressed(talker + noise)[: steps * STRIDE], total)
    speaker = np.where(speaking.any(axis=0), speaking.argmax(axis=0), -1)
    drr_db = mixture.drr_db[speaker, 1 + np.arange(len(speaker))]
    speaker[has_floor & (speaker >= BYSTANDER) | speaking[:BYSTANDER].all(axis=0)] = -1
    if mixture.people[SECOND_TALKER] == mixture.people[BYSTANDER]:
        speaker[speaker == SECOND_TALKER] = BYSTANDER
    judged = has_floor | alone | _with_hangover(bystander_speaks, _RINGING)
    bystander_present = _with_hangover(bystander_speaks, _PRESENCE)
    overlap = talking & bystander_speaks
    labels = np.array([has_floor | alone, judged, bystander_present, overlap, drr_db], np.float32)[:, ::STRIDE]
    bounds = np.stack([total, np.minimum(least, most) * has_floor[:, None], most], axis=1)
    people = np.broadcast_to(mixture.people, (steps, len(mixture.people)))
    truth = Truth._make([bounds.reshape(steps, STRIDE, 3, FINE_BANDS), *labels, speaker[::STRIDE], people])
    return Observed(*(part[:steps] for part in observed)), truth

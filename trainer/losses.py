"""How good the filtered sound is: in its spectrum, to a recognizer's encoder, and for its words."""

import torch
from torch import Tensor

from evenvoice.engine.spectrum.fft import BINS, SIZE
from evenvoice.engine.spectrum.fine_bands import axis_of
from evenvoice.engine.units import from_db
from evenvoice.training.simulation.simulator import WIDE
from trainer.teacher import Teacher, spectrogram

_COMPRESSION = 0.4  # The exponent to which magnitudes are raised before they are compared.
_LOST_SPEECH = 2.0  # Taking too much away costs this many times as much as leaving too much.
_PHASE = 0.3  # The weight of a bin's error in phase, which only a lower gain can lessen.
_LEVEL = 0.05  # The amplitude at which a teacher hears a sound of unit power.
_LEVEL_SPREAD = from_db(2.6)  # A standard deviation. It is applied to the amplitude, so the level's is 5.2 dB.
_GAIN_FLOOR = 0.1  # The least gain while words are judged.
_HOPELESS = -7.0  # A word whose log probability is far under this is beyond help, or wrongly transcribed.

_FINE_BAND = torch.tensor([*axis_of(WIDE).fine_band, axis_of(WIDE).fine_band[-1]])  # Of each bin.
_WINDOW = torch.hamming_window(WIDE.window, periodic=False)
_MARGIN = WIDE.window // 2 - WIDE.hop
_EMPHASIS = (1 + torch.arange(BINS + 1) / 16) ** _COMPRESSION  # As if the spectrum rose by 3 dB an octave from 500 Hz.


def spectra(sound: Tensor) -> Tensor:
    """(batch, frames, bins), framed as the processor's audio output frames it."""
    return torch.fft.rfft(sound.unfold(1, WIDE.window, WIDE.hop) * _WINDOW, SIZE)


def _overlap_add(frames: Tensor) -> Tensor:
    kept = slice(_MARGIN, _MARGIN + 2 * WIDE.hop)
    pieces = torch.fft.irfft(frames)[..., kept] * (torch.hann_window(2 * WIDE.hop) / _WINDOW[kept])
    return (pieces[:, :-1, WIDE.hop :] + pieces[:, 1:, : WIDE.hop]).flatten(1)


def _cross_power(a: Tensor, b: Tensor) -> Tensor:
    return a.real * b.real + a.imag * b.imag


def spectral_loss(logits: Tensor, heard: Tensor, wanted: Tensor) -> Tensor:
    """For (batch, frames, FINE_BANDS) logits and two `spectra`."""
    before, target = _cross_power(heard, heard) + 1e-6, _cross_power(wanted, wanted) + 1e-6
    disagreement = 2 * _PHASE * (1 - _cross_power(heard, wanted) * (before * target).rsqrt())
    before, target = (((_COMPRESSION / 2) * power.log()).exp() for power in (before, target))
    after = before * (_COMPRESSION * torch.nn.functional.logsigmoid(logits)).exp().index_select(2, _FINE_BAND)
    weight = 1 + (_LOST_SPEECH - 1) * (after < target)
    return (_EMPHASIS * (weight * (after - target).square() + after * (target * disagreement))).mean()


def _features(frames: Tensor, level: Tensor | float) -> Tensor:
    return spectrogram(level * _overlap_add(frames))


def encoder_loss(teacher: Teacher, logits: Tensor, heard: Tensor, wanted: Tensor) -> Tensor:
    """The squared distance from the wanted sound's encoding, as a share of that one's variance."""
    level = _LEVEL * (_LEVEL_SPREAD * torch.randn(len(logits), 1)).exp()
    with torch.no_grad():
        targets = [target.float() for target in teacher.encode(_features(wanted, level))]
    filtered = heard * logits.sigmoid().index_select(2, _FINE_BAND)
    pairs = zip(teacher.encode(_features(filtered, level)), targets, strict=True)
    return torch.stack(
        [(x - target).square().mean() / (target - target.mean(0)).square().mean() for x, target in pairs]
    ).mean()


def word_loss(teacher: Teacher, logits: Tensor, heard: Tensor, text: str) -> Tensor:
    """The cross-entropy of one sentence's words, for its (frames, ...) logits and spectra."""
    gains = (_GAIN_FLOOR + (1 - _GAIN_FLOOR) * logits.sigmoid()).index_select(1, _FINE_BAND)
    features = _features((heard * gains)[None], _LEVEL)
    # Pad to a multiple of 100 frames, since PyTorch is faster when it meets few shapes.
    padded = torch.nn.functional.pad(features, (0, 0, 0, 20 + -features.shape[1] % 100))
    _, encoded = teacher.encode(padded)
    return -teacher.log_probabilities(encoded, text).logaddexp(torch.tensor(_HOPELESS)).mean()

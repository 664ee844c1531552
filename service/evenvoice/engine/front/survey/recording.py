"""Survey a recording by itself, for a caller that runs no front."""

from collections.abc import Iterable, Iterator

import numpy as np

from evenvoice.config import UNSTATED, Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.engine.front.survey.evidence import WINDOW
from evenvoice.engine.front.survey.findings import Findings, Role
from evenvoice.engine.front.survey.roles import SURELY_A_DEVICE
from evenvoice.engine.front.survey.survey import Survey
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.spectrum.resample import Resampler

_CONFIG = Config(preset="telephone")  # The survey looks no higher than 4 kHz.
_VOICED = (Role.MICROPHONE, Role.TRACK, Role.REMOTE, Role.COPY)


def surveyed(blocks: Iterable[Floats], rate: int, channels: int) -> Iterator[Survey]:
    """The survey after each window of the `blocks`, which are floats in [-1, 1]."""
    survey = Survey(UNSTATED * channels, _CONFIG, model_for(_CONFIG))
    resampler = Resampler(rate, _CONFIG.output_rate, channels)
    size = round(WINDOW * _CONFIG.output_rate)
    held = np.empty((0, channels), np.float32)
    for block in blocks:
        resampled = resampler.push(on_int16_scale(block).reshape(-1, channels))
        held = np.concatenate((held, resampled))
        while len(held) >= size:
            survey.examine(np.ascontiguousarray(held[:size].T), WINDOW)
            held = held[size:]
            yield survey
    survey.examine(np.ascontiguousarray(held.T), len(held) / _CONFIG.output_rate)
    yield survey


def mixing_weights(blocks: Iterable[Floats], rate: int, channels: int) -> Floats:
    """The weights for a plain mix of a whole recording: the mean of the channels that have a voice at any time.

    A channel that has some sound and does no harm is added as well, since it may hold a voice too faint to be found.
    """
    signs = np.zeros(channels)  # A channel keeps the sign with which it first had a voice.
    was_active = np.zeros(channels, bool)
    for survey in surveyed(blocks, rate, channels):
        was_active |= survey.is_active
        if survey.has_heard_speech:
            signs = np.where(signs, signs, _voiced(survey.findings, survey.signs))
    signs = np.where(signs, signs, _voiced(survey.findings, survey.signs))
    faint_signs = np.where(was_active, np.sign(survey.findings.plan.weights), 0)
    return np.asarray(np.where(signs, signs, faint_signs) / np.count_nonzero(signs), np.float32)


def _voiced(findings: Findings, signs: Floats) -> Floats:
    """1 or -1 for each channel to mix, and 0 for the rest. The mean of an array is worse than its first microphone."""
    microphones = list(findings.plan.microphones)
    has_voice = [role in _VOICED for role in findings.roles]
    voiced = np.where(has_voice, np.sign(findings.plan.weights), 0)
    if microphones:
        used = microphones[:1] if len(microphones) >= SURELY_A_DEVICE else microphones
        voiced[used] = signs[used[0], used]
    return np.asarray(voiced)


def mixed(samples: Floats, rate: int) -> Floats:
    """Mix (samples, channels) down to one channel. Mono is returned as it is."""
    return samples if samples.ndim == 1 else samples @ mixing_weights([samples], rate, samples.shape[1])

"""One warp for each utterance, chosen against the HMM: speaker-adaptive training and two-pass decoding.

This is section 2.1 of Mueller and Mertins, and the HMM row of Joshi et al.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.outputs.deltas import with_deltas
from evenvoice.engine.spectrum.cepstra import mfcc_matrix
from evenvoice.engine.warp.functions import sinc_matrix
from evenvoice.presets import Preset
from evenvoice.recognizers.hmm import training
from evenvoice.recognizers.hmm.acoustic import AcousticModel
from evenvoice.recognizers.hmm.graph import STATES_PER_PHONE
from evenvoice.recognizers.hmm.takes import DIMENSIONS, observations
from evenvoice.recognizers.hmm.viterbi import Indices

GRID = np.round(np.arange(0.8, 1.41, 0.02), 2)  # The papers stop at 1.12 or 1.2, which is too little for a child.


@cache
def _to_cepstra(preset: Preset) -> Floats:
    """(warps, bands, CEPSTRA)."""
    return np.array([sinc_matrix(preset, warp).T @ mfcc_matrix(preset.bands) for warp in GRID], np.float32)


def warped(preset: Preset, log_mel: Floats, warp: float) -> Floats:
    return np.asarray(log_mel @ sinc_matrix(preset, warp).T)


def best_warp(model: AcousticModel, preset: Preset, log_mel: Floats, states: Indices) -> float:
    """Eq. 2 and 5, along a fixed alignment. Frames of silence, which is phone 0, are left out."""
    speech = states >= STATES_PER_PHONE
    if not speech.any():
        return 1.0
    energies = with_deltas(log_mel)[speech].reshape(-1, preset.bands)  # Differences commute with the warp.
    x = (energies @ _to_cepstra(preset)).reshape(len(GRID), -1, DIMENSIONS).transpose(1, 0, 2)
    return float(GRID[model.aligned_scores(x, states[speech]).argmax()])


def train_adapted(
    single: AcousticModel, preset: Preset, examples: Sequence[training.Example], advance: Callable[[], None]
) -> tuple[AcousticModel, list[float]]:
    """Eq. 3's model, and each example's warp. `single` has one Gaussian a state, so it has not learned the speakers."""
    log_mels = [example.take.log_mel for example in examples]
    alignments = training.align(single, examples, [observations(log_mel) for log_mel in log_mels])
    warps = [best_warp(single, preset, log_mel, states) for log_mel, states in zip(log_mels, alignments, strict=True)]
    xs = [observations(warped(preset, log_mel, warp)) for log_mel, warp in zip(log_mels, warps, strict=True)]
    adapted = training.improve(single, examples, xs, rounds=2)
    return training.grow(adapted, examples, xs, advance), warps

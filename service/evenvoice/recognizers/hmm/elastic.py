"""Elastic VTLN (Mueller and Mertins, section 2.2.2): bend each spectrogram towards its aligned states' spectra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.recognizers.hmm import training
from evenvoice.recognizers.hmm.acoustic import AcousticModel
from evenvoice.recognizers.hmm.registration import deform, register
from evenvoice.recognizers.hmm.takes import observations
from evenvoice.recognizers.hmm.viterbi import Indices

_NEUTRAL_TOLERANCE = 0.021  # A warp within one grid step of 1 is neutral, since few utterances fall on 1 itself.
_WARPED_WEIGHT = 0.01  # Any other utterance's weight. It matters only for states that no neutral one visits.
_LEAST_COUNT = 1e-9  # For a state that no utterance visits.


def registered(spectra: Floats, log_mel: Floats, states: Indices) -> Floats:
    """The observations of warped energies, after registration to X* of Eq. 12."""
    return observations(deform(log_mel, register(spectra[states], log_mel))[0])


@dataclass(frozen=True, eq=False)
class Elastic:
    model: AcousticModel
    spectra: Floats  # (states, bands): Eq. 10, a state's mean energies.

    @staticmethod
    def train(
        adapted: AcousticModel, examples: Sequence[training.Example], log_mels: Sequence[Floats], warps: Sequence[float]
    ) -> "Elastic":
        """Eq. 7, 16 and 17. `log_mels` have been warped by `warps`, as `adapted` was trained."""
        alignments = training.align(adapted, examples, [observations(x) for x in log_mels])
        sums = np.zeros((len(adapted.stay), log_mels[0].shape[1]))
        counts = np.full(len(adapted.stay), _LEAST_COUNT)
        for log_mel, states, warp in zip(log_mels, alignments, warps, strict=True):
            weight = 1 if abs(warp - 1) < _NEUTRAL_TOLERANCE else _WARPED_WEIGHT
            np.add.at(sums, states, weight * log_mel)
            np.add.at(counts, states, weight)
        spectra = sums / counts[:, None]
        xs = [registered(spectra, log_mel, states) for log_mel, states in zip(log_mels, alignments, strict=True)]
        model = training.improve(adapted.refit(xs, alignments), examples, xs, rounds=2)
        return Elastic(model, spectra)

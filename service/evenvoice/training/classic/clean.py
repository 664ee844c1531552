"""Fit the clean-speech model that VTS starts from."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import COMPONENTS, Floats
from evenvoice.engine.model.gmm import fit_gmm
from evenvoice.engine.spectrum.cepstra import cosine_basis
from evenvoice.engine.units import from_db
from evenvoice.presets import CEPSTRA, Preset
from evenvoice.training.classic import measure

_ITERATIONS = 25
# The floor, relative to the mean of speech. Digital silence is raised to about this, so that it takes no component.
_FLOOR = from_db(-39.1)
_LEAST_TRANSITION = 0.002  # Share of each row that is spread over all components, so the filter can always recover.


def fit_clean(preset: Preset, voices: Sequence[NDArray[np.int16]], rng: np.random.Generator) -> dict[str, Floats]:
    """The clean GMM and what goes with it. Each recording's mean over speech is its channel, and is removed."""
    recordings = [measure.log_mel(preset, voice.astype(np.float32), preset.hop) for voice in voices]
    speech = [measure.speech_frames(recording) for recording in recordings]
    channels = [recording[chosen].mean(axis=0) for recording, chosen in zip(recordings, speech, strict=True)]
    x = np.concatenate([recording - channel for recording, channel in zip(recordings, channels, strict=True)])
    x = np.logaddexp(x, _FLOOR + 0.5 * rng.standard_normal(x.shape, np.float32))
    gmm = fit_gmm(x, COMPONENTS, _ITERATIONS, rng)

    posteriors, _ = gmm.posteriors(x)
    shares = posteriors / (posteriors.sum(axis=0) + 1e-3)
    transitions = posteriors[:-1].T @ posteriors[1:] + 1e-6
    transitions /= transitions.sum(axis=1, keepdims=True)
    cepstra = x @ cosine_basis(preset.bands)[:, :CEPSTRA].astype(np.float32)
    return {
        "clean_weights": gmm.weights,
        "clean_means": gmm.means,
        "clean_variances": gmm.variances,
        "clean_transitions": (1 - _LEAST_TRANSITION) * transitions + _LEAST_TRANSITION / COMPONENTS,
        "clean_speech": np.minimum(np.concatenate(speech).astype(np.float32) @ shares, 1),
        "clean_cepstral_variances": np.maximum(shares.T @ cepstra**2 - (shares.T @ cepstra) ** 2, 0.01),
        "usual_channel": np.mean(channels, axis=0),
    }

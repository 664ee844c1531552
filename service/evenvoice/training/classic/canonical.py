"""Fit the canonical GMMs that warps are chosen against (Joshi et al., section 3), and the local warp's transitions."""

from collections.abc import Callable, Sequence

import numpy as np

from evenvoice.config import WarpDomain
from evenvoice.engine.compiled.records import COMPONENTS, Floats
from evenvoice.engine.model.gmm import Gmm, fit_gmm
from evenvoice.engine.warp import local
from evenvoice.engine.warp.canonical import projection
from evenvoice.engine.warp.functions import sinc_matrix
from evenvoice.presets import Preset

ROUNDS = 3
_GRID = np.geomspace(0.76, 1.42, 32)
_FIRST_ITERATIONS = 10  # Of EM, before any warp.
_ITERATIONS = 6  # In each round.
_STRIDE = 2  # Only every second frame is used, since neighbours overlap.
# The training speakers' mean warp. Below 1, it moves children a little less far, which recognizers prefer.
_AVERAGE_WARP = 0.985
_JUMP_PENALTY = 1.5  # The initial transitions' log probability falls by this for each state of a jump.


def _warp_projection(preset: Preset, domain: WarpDomain, warp: float) -> Floats:
    """(bands, size): frames times this are the warped observations."""
    return (sinc_matrix(preset, warp).T @ projection(preset.bands, domain)).astype(np.float32)


def exhaustive_warp(gmm: Gmm, preset: Preset, domain: WarpDomain, frames: Floats, grid: Floats = _GRID) -> float:
    """Eq. 3: the warp on `grid` under which mean-removed speech `frames` are likeliest."""
    log_likelihoods = [gmm.posteriors(frames @ _warp_projection(preset, domain, warp))[1].sum() for warp in grid]
    return float(grid[np.argmax(log_likelihoods)])


def fit_canonical(
    preset: Preset,
    domain: WarpDomain,
    recordings: Sequence[Floats],
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> tuple[Gmm, Floats]:
    """The GMM, and each recording's warp. Each round warps every recording by the last round's GMM, and refits.

    The warps are scaled to a fixed geometric mean, so that the reference speaker does not drift.
    """
    recordings = [frames[::_STRIDE] for frames in recordings]

    def observations(warps: Floats) -> Floats:
        return np.concatenate(
            [x @ _warp_projection(preset, domain, warp) for x, warp in zip(recordings, warps, strict=True)]
        )

    warps = np.ones(len(recordings))
    gmm = fit_gmm(observations(warps), COMPONENTS, _FIRST_ITERATIONS, rng)
    for _ in range(ROUNDS):
        warps = np.array([exhaustive_warp(gmm, preset, domain, frames) for frames in recordings])
        warps *= _AVERAGE_WARP / np.exp(np.log(warps).mean())
        gmm = gmm.refit(observations(warps), _ITERATIONS)
        advance()
    return gmm, warps


def fit_local_transitions(preset: Preset, gmm: Gmm, recordings: Sequence[Floats], warps: Floats) -> Floats:
    """Baum-Welch over the warp states (Miguel et al., Eq. 11), all recordings side by side."""
    likelihoods = np.ones((max(map(len, recordings)), len(recordings), local.STATES), np.float32)
    present = np.zeros(likelihoods.shape[:2])
    for r, (frames, warp) in enumerate(zip(recordings, warps, strict=True)):
        projections = [_warp_projection(preset, "cepstral", warp * np.exp(offset)) for offset in local.OFFSETS]
        scores = np.stack([gmm.posteriors(frames @ matrix)[1] for matrix in projections], axis=1)
        scores = scores - scores.max(axis=1, keepdims=True)
        likelihoods[: len(frames), r] = np.exp(local.ACOUSTIC_SCALE * scores) + 1e-9
        present[: len(frames), r] = 1
    states = np.arange(local.STATES)
    transitions = np.exp(-_JUMP_PENALTY * np.abs(states - states[:, None]))
    for _ in range(_ITERATIONS):
        transitions /= transitions.sum(axis=1, keepdims=True)
        forward = np.empty(likelihoods.shape)
        for t, likelihood in enumerate(likelihoods):
            forward[t] = likelihood * (forward[t - 1] @ transitions if t else 1)
            forward[t] /= forward[t].sum(axis=1, keepdims=True)
        counts = np.full_like(transitions, 1e-3)
        backward = np.ones(likelihoods.shape[1:])
        for t in range(len(likelihoods) - 1, 0, -1):
            ahead = likelihoods[t] * backward
            ahead /= ((forward[t - 1] @ transitions) * ahead).sum(axis=1, keepdims=True)
            counts += transitions * ((forward[t - 1] * present[t, :, None]).T @ ahead)
            backward = ahead @ transitions.T
        transitions = counts
    return np.asarray(transitions / transitions.sum(axis=1, keepdims=True))

"""A mixture of diagonal Gaussians for each HMM state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.recognizers.hmm.graph import JUNCTION, Graph
from evenvoice.recognizers.hmm.viterbi import Indices, Path, best_path

_VARIANCE_FLOOR = 0.05  # As a share of the data's variance.
_MIN_OCCUPANCY = 10  # Frames. A Gaussian with fewer keeps its mean and variance.
_STAY_RANGE = (0.05, 0.97)  # Of the self-loop probability.
_INITIAL_STAY = 0.7
_SPLIT_STEP = 0.2  # Standard deviations by which each half of a split Gaussian moves.
_LEAST_VARIANCE = 1e-6  # Added to the data's, in case a dimension is constant.
_LEAST_EXPONENT = -30  # A floor on log ratios, so that no Gaussian's occupancy is exactly 0.


def _log_sum(scores: Floats, axis: int) -> Floats:
    top = scores.max(axis=axis, keepdims=True)
    ratios = np.exp(np.maximum(scores - top, _LEAST_EXPONENT))
    return np.asarray(top.squeeze(axis) + np.log(ratios.sum(axis=axis)))


def _powers(x: Floats) -> Floats:
    """[x, x squared, 1] for each frame: a Gaussian's sufficient statistics."""
    return np.concatenate([x, x * x, np.ones_like(x[..., :1])], axis=-1, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class AcousticModel:
    weights: Floats  # (states, Gaussians)
    means: Floats  # (states, Gaussians, dimensions)
    variances: Floats
    stay: Floats  # (states,), the probability of a self-loop.
    floor: Floats  # (dimensions,), the least variance.

    @staticmethod
    def flat(states: int, x: Floats) -> "AcousticModel":
        """Every state is the Gaussian of all the data."""
        variance = x.var(axis=0, dtype=float) + _LEAST_VARIANCE
        means = np.tile(x.mean(axis=0, dtype=float), (states, 1, 1))
        variances = np.tile(variance, (states, 1, 1))
        stay = np.full(states, _INITIAL_STAY)
        return AcousticModel(np.ones((states, 1)), means, variances, stay, _VARIANCE_FLOOR * variance)

    @cached_property
    def _linear(self) -> Floats:
        """(states, Gaussians, 2 dimensions + 1). Its product with [x, x squared, 1] is the weighted log density."""
        means, variances = self.means, self.variances
        constants = np.log(self.weights) - 0.5 * (np.log(2 * np.pi * variances) + means**2 / variances).sum(-1)
        return np.concatenate([means / variances, -0.5 / variances, constants[..., None]], -1, dtype=np.float32)

    def emissions(self, x: Floats, needed: Indices) -> Floats:
        """(frames, warps, states) log-likelihoods of (frames, warps, dimensions) `x`. Scores `needed` states only."""
        linear = self._linear[needed].transpose(1, 0, 2)
        scores = _log_sum(_powers(x).reshape(-1, linear.shape[-1]) @ linear.transpose(0, 2, 1), axis=0)
        out = np.zeros((*x.shape[:2], len(self.stay)), np.float32)
        out[..., needed] = scores.reshape(*x.shape[:2], len(needed))
        return out

    def aligned_scores(self, x: Floats, states: Indices) -> Floats:
        """(warps,) log-likelihoods of (frames, warps, dimensions) `x` along one sequence of states."""
        return np.asarray(_log_sum(self._linear[states] @ _powers(x).transpose(0, 2, 1), axis=1).sum(axis=0))

    def refit(self, xs: Sequence[Floats], alignments: Sequence[Indices]) -> "AcousticModel":
        """One EM step within each state, on the frames aligned to it."""
        x = np.concatenate(xs)
        states = np.concatenate(alignments)
        stayed = np.concatenate([np.append(path[1:] == path[:-1], False) for path in alignments])
        weights, means, variances, stay = (a.copy() for a in (self.weights, self.means, self.variances, self.stay))
        for state in np.unique(states):
            chosen = states == state
            powers = _powers(x[chosen])
            scores = powers @ self._linear[state].T
            posteriors = np.exp(np.maximum(scores - _log_sum(scores, axis=1)[:, None], _LEAST_EXPONENT))
            sums = posteriors.T.astype(float) @ powers
            occupancies = sums[:, -1]
            mean, mean_square = np.split(sums[:, :-1] / sums[:, -1:], 2, axis=1)
            enough = occupancies >= _MIN_OCCUPANCY
            means[state, enough] = mean[enough]
            variances[state, enough] = np.maximum(mean_square - mean**2, self.floor)[enough]
            weights[state] = occupancies / occupancies.sum()
            stay[state] = np.clip(stayed[chosen].mean(), *_STAY_RANGE)
        return AcousticModel(weights, means, variances, stay, self.floor)

    def split(self) -> "AcousticModel":
        """Twice the Gaussians, each pair a little apart."""
        step = _SPLIT_STEP * np.sqrt(self.variances)
        means = np.concatenate([self.means - step, self.means + step], axis=1)
        weights = np.tile(self.weights / 2, 2)
        variances = np.tile(self.variances, (1, 2, 1))
        return AcousticModel(weights, means, variances, self.stay, self.floor)

    def search(self, graph: Graph, x: Floats, transitions: Floats | None = None) -> Path | None:
        """The best path for (frames, dimensions) `x`, or for (frames, warps, dimensions) with warp `transitions`."""
        needed = np.unique(graph.states[graph.states != JUNCTION])
        emissions = self.emissions(x[:, None] if x.ndim == 2 else x, needed)
        return best_path(graph, self.stay, emissions, transitions)

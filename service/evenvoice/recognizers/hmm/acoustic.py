"""A mixture of diagonal Gaussians for each HMM state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.recognizers.hmm.graph import Graph
from evenvoice.recognizers.hmm.viterbi import Indices, Path, best_path

_VARIANCE_FLOOR = 0.05  # As a share of the data's variance.
_MIN_OCCUPANCY = 10  # Frames. A Gaussian with fewer keeps its mean and variance.
_STAY_RANGE = (0.05, 0.97)  # Of the self-loop probability.
_INITIAL_STAY = 0.7
_SPLIT_STEP = 0.2  # Standard deviations by which each half of a split Gaussian moves.


def _log_sum(scores: Floats, axis: int) -> Floats:
    top = scores.max(axis=axis, keepdims=True)
    return np.asarray(top.squeeze(axis) + np.log(np.exp(np.maximum(scores - top, -30)).sum(axis=axis)))


def _powers(x: Floats) -> Floats:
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
        mean, variance = x.mean(axis=0, dtype=float), x.var(axis=0, dtype=float) + 1e-6
        means, variances = (np.tile(values, (states, 1, 1)) for values in (mean, variance))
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
        x, states = np.concatenate(xs), np.concatenate(alignments)
        stayed = np.concatenate([np.append(path[1:] == path[:-1], False) for path in alignments])
        weights, means, variances, stay = (a.copy() for a in (self.weights, self.means, self.variances, self.stay))
        for state in np.unique(states):
            chosen = states == state
            powers = _powers(x[chosen])
            scores = powers @ self._linear[state].T
            sums = np.exp(np.maximum(scores - _log_sum(scores, axis=1)[:, None], -30)).T.astype(float) @ powers
            counts, (first, second) = sums[:, -1], np.split(sums[:, :-1] / sums[:, -1:], 2, axis=1)
            enough = counts >= _MIN_OCCUPANCY
            means[state, enough] = first[enough]
            variances[state, enough] = np.maximum(second - first**2, self.floor)[enough]
            weights[state], stay[state] = counts / counts.sum(), np.clip(stayed[chosen].mean(), *_STAY_RANGE)
        return AcousticModel(weights, means, variances, stay, self.floor)

    def split(self) -> "AcousticModel":
        """Twice the Gaussians, each pair a little apart."""
        step = _SPLIT_STEP * np.sqrt(self.variances)
        means = np.concatenate([self.means - step, self.means + step], axis=1)
        weights, variances = np.tile(self.weights / 2, 2), np.tile(self.variances, (1, 2, 1))
        return AcousticModel(weights, means, variances, self.stay, self.floor)

    def search(self, graph: Graph, x: Floats, transitions: Floats | None = None) -> Path | None:
        """The best path for (frames, dimensions) `x`, or for (frames, warps, dimensions) with warp `transitions`."""
        emissions = self.emissions(x[:, None] if x.ndim == 2 else x, np.unique(graph.states[graph.states >= 0]))
        return best_path(graph, self.stay, emissions, transitions)

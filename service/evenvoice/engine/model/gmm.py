"""Gaussian mixtures with diagonal covariances."""

from dataclasses import dataclass

import numpy as np

from evenvoice.engine.compiled.records import Floats

_VARIANCE_FLOOR = 0.01  # As a share of the data's variance.
_MIN_LOG_RATIO = -60  # Bounds a posterior against the largest, so that none becomes a subnormal number.
_MIN_COUNT = 1e-3  # Frames that every component is credited with, so that an empty one is not divided by 0.
_BLOCK = 8192  # Frames scored at once, which bounds the memory that fitting takes.


@dataclass(frozen=True)
class Gmm:
    weights: Floats  # (components,)
    means: Floats  # (components, dimensions)
    variances: Floats

    def joint_log_likelihoods(self, x: Floats) -> Floats:
        """log p(x, k) for (frames, dimensions) `x`, as (frames, components)."""
        precisions = 1 / self.variances
        scales = np.log(self.weights) - 0.5 * (np.log(2 * np.pi * self.variances) + self.means**2 * precisions).sum(1)
        return np.asarray(scales + x @ (self.means * precisions).T - 0.5 * (x * x) @ precisions.T)

    def posteriors(self, x: Floats) -> tuple[Floats, Floats]:
        """P(k | x) as (frames, components), and log p(x) as (frames,)."""
        joint = self.joint_log_likelihoods(x)
        top = joint.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(joint - top, _MIN_LOG_RATIO))
        mass = weights.sum(axis=1, keepdims=True)
        return weights / mass, (top + np.log(mass))[:, 0]

    def refit(self, x: Floats, iterations: int) -> "Gmm":
        """The mixture after some iterations of EM on `x`."""
        gmm = self
        floor = _VARIANCE_FLOOR * x.var(axis=0) + 1e-6
        for _ in range(iterations):
            counts = np.full(len(self.weights), _MIN_COUNT)
            first, second = np.zeros(self.means.shape), np.zeros(self.means.shape)
            for start in range(0, len(x), _BLOCK):
                block = x[start : start + _BLOCK]
                posteriors, _ = gmm.posteriors(block)
                counts += posteriors.sum(axis=0)
                first += posteriors.T @ block
                second += posteriors.T @ block**2
            means = first / counts[:, None]
            variances = np.maximum(second / counts[:, None] - means**2, floor)
            gmm = Gmm(*(a.astype(np.float32) for a in (counts / counts.sum(), means, variances)))
        return gmm


def fit_gmm(x: Floats, components: int, iterations: int, rng: np.random.Generator) -> Gmm:
    """A mixture for (frames, dimensions) `x`, by EM from randomly chosen frames."""
    means = x[rng.choice(len(x), components, replace=False)]
    variances = np.tile(x.var(axis=0) + 1e-6, (components, 1))
    return Gmm(np.full(components, 1 / components, np.float32), means, variances).refit(x, iterations)

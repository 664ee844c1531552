"""The Muon optimizer (Jordan, 2024): Nesterov momentum, with each matrix's update orthogonalized.

PyTorch's own works in bfloat16, which many CPUs only emulate, and `evenvoice train` must do without PyTorch.
"""

import numpy as np

from evenvoice.engine.compiled.records import Floats

_NEWTON_SCHULZ_STEPS = 5


def nesterov_direction(gradient: Floats, momentum: Floats, decay: float) -> Floats:
    """Updates `momentum` in place."""
    momentum[...] = decay * momentum + gradient
    return gradient + decay * momentum


def orthogonalized(matrix: Floats) -> Floats:
    """The matrix with its singular values brought near 1."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if is_tall else matrix) / (np.linalg.norm(matrix) + 1e-12)
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return np.asarray(x.T if is_tall else x)

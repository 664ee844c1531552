"""Elastic registration of one spectrogram to another, along frequency only (Mueller and Mertins, section 2.2.1).

Spectrograms are (frames, bands), and so is a displacement u, which is measured in bands.
"""

import numpy as np
import scipy.fft

from evenvoice.engine.compiled.records import Floats

STIFFNESS = 2.0  # The paper's nu, for unit spacing of frames and bands. Its own 0.008 is for a grid that it omits.
_RHO = 1.0  # The first Lamé constant of Eq. 15.
_KAPPA = 0.0  # The second Lamé constant.
_STEP = 0.8  # The gradient descent's step size.
_ITERATIONS = 30
_EDGE = 4  # A spectrum is extrapolated past each end by a line that is fitted to this many bands.
_LEAST_SPREAD = 1e-9  # Added to a standard deviation, in case a spectrogram is flat.


def deform(template: Floats, u: Floats) -> tuple[Floats, Floats]:
    """T(x - u(x)) by linear interpolation, and T's slope along frequency at those points."""
    bands = template.shape[1]
    steps = np.arange(_EDGE) - (_EDGE - 1) / 2
    trends = [ends @ steps / (steps @ steps) for ends in (template[:, :_EDGE], template[:, -_EDGE:])]
    extended = np.column_stack([template[:, 0] - trends[0], template, template[:, -1] + trends[1]])
    position = np.arange(bands) - u + 1
    left = np.clip(np.floor(position).astype(int), 0, bands)
    low, high = (np.take_along_axis(extended, left + side, axis=1) for side in (0, 1))
    return low + (position - left) * (high - low), high - low


def correlation_force(reference: Floats, deformed: Floats, slope: Floats) -> Floats:
    """The gradient by u of minus the correlation of Eq. 14, summed over all points."""
    spread = deformed.std() + _LEAST_SPREAD
    r = (reference - reference.mean()) / (reference.std() + _LEAST_SPREAD)
    t = (deformed - deformed.mean()) / spread
    return np.asarray((r - np.mean(r * t) * t) * slope / spread)


def elastic_eigenvalues(frames: int, bands: int) -> Floats:
    """The eigenvalues of Eq. 15's operator, in the cosine basis that diagonalizes it, when nothing moves along time."""
    along_time, along_bands = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in (frames, bands))
    return np.asarray(_RHO * along_time[:, None] + (2 * _RHO + _KAPPA) * along_bands)


def register(reference: Floats, template: Floats, stiffness: float = STIFFNESS) -> Floats:
    """The displacement that minimizes Eq. 13. Each step is explicit in distance and implicit in elasticity."""
    damping = 1 + _STEP * stiffness * elastic_eigenvalues(*template.shape)
    u = np.zeros(template.shape)
    for _ in range(_ITERATIONS):
        pushed = u - _STEP * correlation_force(reference, *deform(template, u))
        u = scipy.fft.idctn(scipy.fft.dctn(pushed) / damping)
    return u

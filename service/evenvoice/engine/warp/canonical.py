"""Score a warped frame against the canonical GMM, on cepstra (GMM-CEP) or on log energies (GMM-FB)."""

import numpy as np

from evenvoice.config import WarpDomain
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import softmax, squared_distances, weigh_rows
from evenvoice.engine.compiled.records import BANDS, COMPONENTS, Floats, Record, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load, store, total
from evenvoice.engine.spectrum.cepstra import cosine_basis
from evenvoice.engine.warp.apply import ANCHOR_DELTA, WarpFrame, Warps, warp_beside, warp_frame
from evenvoice.presets import CEPSTRA

CANONICAL = layout(
    bands=integers(),
    size=integers(),
    projection=floats(BANDS, BANDS),
    log_scales=floats(COMPONENTS),
    means=floats(BANDS, COMPONENTS),
    precisions=floats(BANDS, COMPONENTS),
)


def projection(bands: int, domain: WarpDomain) -> Floats:
    """(bands, size): c1 to c12 (Eq. 8), or the energies themselves."""
    return cosine_basis(bands)[:, 1:CEPSTRA] if domain == "cepstral" else np.eye(bands)


def prepare(canonical: Record, matrix: Floats, weights: Floats, means: Floats, variances: Floats) -> None:
    canonical.bands, canonical.size = matrix.shape
    fill(canonical.projection, matrix)
    canonical.log_scales = np.log(weights) - 0.5 * np.log(2 * np.pi * variances).sum(axis=1)
    fill(canonical.means, means.T)
    fill(canonical.precisions, 1 / variances.T)


@inline
def _observe(canonical: Record, frame: WarpFrame) -> Vector:
    return weigh_rows(frame.warped, canonical.projection, canonical.bands)


@inline
def _posteriors(canonical: Record, x: Floats) -> tuple[Vector, float]:
    distances = squared_distances(x, canonical.means, canonical.precisions, canonical.size)
    return softmax(load(canonical.log_scales) - 0.5 * distances)


@kernel
def log_likelihood(canonical: Record, warps: Warps, frame: WarpFrame, warp: float) -> float:
    warp_frame(warps, frame, warp)
    store(frame.observation, _observe(canonical, frame))
    return _posteriors(canonical, frame.observation)[1]


@kernel
def value_and_slope(canonical: Record, warps: Warps, frame: WarpFrame, anchor: int) -> tuple[float, float]:
    """A frame's log-likelihood at one of the anchor warps, and its derivative by the log of the warp.

    The EM auxiliary function of a feature transform depends on the posteriors only through their
    precision-weighted sums. At the warp where the posteriors were taken it touches the true
    log-likelihood, so those sums give the true slope, with no second scoring.
    """
    warp_beside(warps, frame, anchor, 0)
    below = _observe(canonical, frame)
    warp_beside(warps, frame, anchor, 1)
    above = _observe(canonical, frame)
    store(frame.observation, 0.5 * (above + below))
    store(frame.change, (above - below) * (0.5 / ANCHOR_DELTA))
    posteriors, value = _posteriors(canonical, frame.observation)
    pull = 0 * posteriors
    for d in range(canonical.size):
        pull += frame.change[d] * (load(canonical.means, d) - frame.observation[d]) * load(canonical.precisions, d)
    return value, total(posteriors * pull)

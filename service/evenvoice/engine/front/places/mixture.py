"""Fit the sources' cACG mixture to one frame.

The mixture weights belong to the frame and hold for all its bins. That ties the bins together, so there is no
permutation to solve. A source's gain is the log-likelihood that the frame would lose without it. Unlike its mixture
weight, that is near 0 for a source that only resembles the one who speaks, so it decides who speaks and who is new.
"""

from collections.abc import Sequence

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import Floats, Integers, floats, integers, record
from evenvoice.engine.compiled.simd import Vector, load, maximum, store, store_row, total
from evenvoice.engine.front.places.covariance import Covariance, trace_of_product
from evenvoice.engine.front.places.sources import SOURCES, Source
from evenvoice.engine.spectrum.fft import BINS

_EM_STEPS = 3
_PRIOR_BINS = 0.5  # Each source is given this many bins beforehand, so that no mixture weight is 0.
_LEAST_LIKELIHOOD = 1e-12  # With the shapes' diagonal loading, this keeps every ratio within a float32's range.
_LEAST_FORM = 0.01  # Only digital silence, which has no direction, has a smaller quadratic form.


@record
class Fit:
    """One frame and its mixture. The caller sets the first four fields, and `find_weights` the rest."""

    direction: Covariance  # The outer product of the microphones' vector, scaled to a trace of 1.
    power: Floats = floats(BINS)  # Summed over the microphones.
    bin_weights: Floats = floats(BINS)  # How much each bin counts in the fit.
    is_used: Integers = integers(SOURCES)  # Whether each source is in the mixture.
    likelihoods: Floats = floats(SOURCES, BINS)
    mixture_weights: Floats = floats(SOURCES)  # A source that is not used has 0.
    density: Floats = floats(BINS)  # The whole mixture's likelihood.


@inline
def quadratic_form(fit: Fit, source: Source, microphones: int) -> Vector:
    """zᴴ B⁻¹ z, for the frame's unit vector z and the source's shape B. It is large for an unusual direction."""
    return maximum(trace_of_product(fit.direction, source.inverse, microphones), _LEAST_FORM)


@kernel
def find_weights(fit: Fit, sources: Sequence[Source], microphones: int) -> None:
    """Find the mixture weights by EM, starting from equal ones."""
    for k in range(SOURCES):
        fit.mixture_weights[k] = fit.is_used[k]
        if fit.is_used[k]:
            store_row(fit.likelihoods, k, _likelihood(fit, sources[k], microphones))
    set_density(fit)
    for _ in range(_EM_STEPS):
        relative = load(fit.bin_weights) / load(fit.density)
        for k in range(SOURCES):
            if fit.is_used[k]:
                own_bins = fit.mixture_weights[k] * total(relative * load(fit.likelihoods, k))
                fit.mixture_weights[k] = own_bins + _PRIOR_BINS
        set_density(fit)


@kernel
def set_density(fit: Fit) -> None:
    """Scale the mixture weights to a sum of 1, and set the density from them."""
    whole = total(load(fit.mixture_weights))
    density = 0 * load(fit.density)
    for k in range(SOURCES):
        if fit.is_used[k]:
            fit.mixture_weights[k] /= whole
            density += weighted_likelihood(fit, k)
    store(fit.density, density)


@inline
def weighted_likelihood(fit: Fit, k: int) -> Vector:
    return fit.mixture_weights[k] * load(fit.likelihoods, k)


@inline
def posterior(fit: Fit, k: int) -> Vector:
    return weighted_likelihood(fit, k) / load(fit.density)


@kernel
def gain(fit: Fit, k: int, microphones: int) -> float:
    """Source `k`'s gain in nats, summed over the weighted bins, for each complex degree of freedom of a direction."""
    others = 0 * load(fit.density)
    others_weight = 0.0
    for j in range(SOURCES):
        if fit.is_used[j] and j != k:
            others += weighted_likelihood(fit, j)
            others_weight += fit.mixture_weights[j]
    log_ratio = log(others_weight * load(fit.density) / others)
    return float(total(load(fit.bin_weights) * log_ratio) / (microphones - 1))


@inline
def _likelihood(fit: Fit, source: Source, microphones: int) -> Vector:
    """The cACG's density for M microphones, but for a constant: 1 / (det B (zᴴ B⁻¹ z)^M)."""
    closeness = 1 / quadratic_form(fit, source, microphones)
    likelihood = load(source.inverse_determinant)
    for _ in range(microphones):
        likelihood *= closeness
    return likelihood + _LEAST_LIKELIHOOD

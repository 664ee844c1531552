"""Fit the sources to one frame.

The mixture weights, here called shares, belong to the frame and hold for all its bins. That ties the bins together, so
there is no permutation to solve. A source's gain is the log-likelihood that the frame would lose without it. Unlike its
share, that is near 0 for a source that only resembles the one who speaks, so it decides who is speaking and who is new.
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
_PRIOR_BINS = 0.5  # For each source, so that no share is 0.
_LEAST_LIKELIHOOD = 1e-12  # With the shapes' loading, this keeps every ratio within a float32's range.
_LEAST_FORM = 0.01  # Only digital silence, which has no direction, gives less.


@record
class Fit:
    direction: Covariance
    power: Floats = floats(BINS)
    removed: Floats = floats(BINS)  # The log power that the echo canceller and WPE have taken out.
    weights: Floats = floats(BINS)  # What each bin counts for.
    is_used: Integers = integers(SOURCES)
    likelihoods: Floats = floats(SOURCES, BINS)
    shares: Floats = floats(SOURCES)  # 0 for a source that is not used.
    density: Floats = floats(BINS)  # Of the mixture.


@inline
def quadratic_form(fit: Fit, source: Source, microphones: int) -> Vector:
    """Large where the frame comes from a direction that is unusual for the source."""
    return maximum(trace_of_product(fit.direction, source.inverse, microphones), _LEAST_FORM)


@kernel
def find_shares(fit: Fit, sources: Sequence[Source], microphones: int) -> None:
    """By EM. The direction, the weights and the sources that are used must have been set."""
    for k in range(SOURCES):
        fit.shares[k] = fit.is_used[k]
        if fit.is_used[k]:
            closeness = 1 / quadratic_form(fit, sources[k], microphones)
            likelihood = load(sources[k].inverse_determinant)
            for _ in range(microphones):
                likelihood *= closeness
            store_row(fit.likelihoods, k, likelihood + _LEAST_LIKELIHOOD)
    set_density(fit)
    for _ in range(_EM_STEPS):
        relative = load(fit.weights) / load(fit.density)
        for k in range(SOURCES):
            if fit.is_used[k]:
                fit.shares[k] = fit.shares[k] * total(relative * load(fit.likelihoods, k)) + _PRIOR_BINS
        set_density(fit)


@kernel
def set_density(fit: Fit) -> None:
    """From the shares, which are first scaled to a sum of 1."""
    whole, density = total(load(fit.shares)), 0 * load(fit.density)
    for k in range(SOURCES):
        if fit.is_used[k]:
            fit.shares[k] /= whole
            density += fit.shares[k] * load(fit.likelihoods, k)
    store(fit.density, density)


@inline
def posterior(fit: Fit, k: int) -> Vector:
    return fit.shares[k] * load(fit.likelihoods, k) / load(fit.density)


@kernel
def gain(fit: Fit, k: int, microphones: int) -> float:
    """In nats over the weighted bins, for each of a direction's complex degrees of freedom."""
    others, rest = 0 * load(fit.density), 0.0
    for j in range(SOURCES):
        if fit.is_used[j] and j != k:
            others += fit.shares[j] * load(fit.likelihoods, j)
            rest += fit.shares[j]
    return float(total(load(fit.weights) * log(rest * load(fit.density) / others)) / (microphones - 1))

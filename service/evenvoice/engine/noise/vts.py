"""Vector Taylor series (VTS) compensation of log Mel energies (Joshi et al., section 2.1).

Clean speech x, a channel h and noise n give y = x + h + log(1 + exp(n - x - h)), their Eq. 1. Each
Gaussian of a clean GMM is carried through that function to first order, which gives a GMM of the
noisy speech. Tables are (bands, components), so a row is a vector over the components. A gain is
the estimate of x + h - y, in log power.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import exp, log, softmax, squared_distances, weigh_rows
from evenvoice.engine.compiled.records import BANDS, COMPONENTS, Floats, fill, floats, record
from evenvoice.engine.compiled.simd import Vector, largest, load, store, store_row, total

ACOUSTIC_SCALE = 0.2  # Scales a frame's log-likelihood, since neighbouring bands are far from independent.


@record
class CleanModel:
    bands: int
    used: Floats = floats(BANDS)  # 1 for a band, 0 for padding.
    log_weights: Floats = floats(COMPONENTS)
    means: Floats = floats(BANDS, COMPONENTS)
    variances: Floats = floats(BANDS, COMPONENTS)
    transitions: Floats = floats(COMPONENTS, COMPONENTS)
    speech: Floats = floats(COMPONENTS)  # The share of each component's frames that are speech.


@record
class NoisyModel:
    means: Floats = floats(BANDS, COMPONENTS)
    precisions: Floats = floats(BANDS, COMPONENTS)
    offsets: Floats = floats(BANDS, COMPONENTS)  # The mismatch function g(x, n) of Eq. 1, at the means.
    slopes: Floats = floats(BANDS, COMPONENTS)  # The Jacobian dy/dx at the means; dy/dn is 1 less this.
    log_scales: Floats = floats(COMPONENTS)
    log_likelihoods: Floats = floats(COMPONENTS)  # Of the latest frame, as are the posteriors.
    posteriors: Floats = floats(COMPONENTS)


def prepare(
    clean: CleanModel, weights: Floats, means: Floats, variances: Floats, transitions: Floats, speech: Floats
) -> None:
    """`means` and `variances` are (components, bands), of log Mel energies less their mean over speech."""
    clean.bands = means.shape[1]
    clean.log_weights = np.log(weights)
    clean.transitions = transitions
    clean.speech = speech
    fill(clean.used, np.ones(clean.bands))
    fill(clean.means, means.T)
    fill(clean.variances, variances.T, padding=1)


@kernel
def linearize(clean: CleanModel, noisy: NoisyModel, channel: Floats, noise: Floats, noise_variance: Floats) -> None:
    """Expand Eq. 1 about each clean mean and the noise mean."""
    log_scale = 0 * load(noisy.log_scales)
    for b in range(clean.bands):
        speech = load(clean.means, b) + channel[b]
        ratio = 1 + exp(noise[b] - speech)
        offset = log(ratio)
        slope = 1 / ratio
        variance = slope * slope * load(clean.variances, b) + (1 - slope) * (1 - slope) * noise_variance[b]
        store_row(noisy.offsets, b, offset)
        store_row(noisy.slopes, b, slope)
        store_row(noisy.means, b, speech + offset)
        store_row(noisy.precisions, b, 1 / variance)
        log_scale -= 0.5 * log(variance)
    store(noisy.log_scales, log_scale)


@kernel
def filter_posteriors(clean: CleanModel, noisy: NoisyModel, y: Floats) -> None:
    """Score frame `y`, and advance the forward filter over the components by one step."""
    scores = load(noisy.log_scales) - 0.5 * squared_distances(y, noisy.means, noisy.precisions, clean.bands)
    store(noisy.log_likelihoods, scores)
    predicted = weigh_rows(noisy.posteriors, clean.transitions, COMPONENTS)
    joint = predicted * exp(ACOUSTIC_SCALE * (scores - largest(scores)))
    store(noisy.posteriors, joint * (1 / total(joint)))


@inline
def _frame_posteriors(clean: CleanModel, noisy: NoisyModel) -> Vector:
    """P(k | y) as the paper has it: from the latest frame alone, at full weight."""
    return softmax(load(noisy.log_likelihoods) + load(clean.log_weights))[0]


@inline
def _expected_gain(clean: CleanModel, noisy: NoisyModel, posteriors: Vector, gain: Floats) -> None:
    for b in range(clean.bands):
        gain[b] = -total(posteriors * load(noisy.offsets, b))


@kernel
def zero_order_gain(clean: CleanModel, noisy: NoisyModel, gain: Floats) -> None:
    """Eq. 2: x = y - sum over k of P(k | y) log(1 + exp(noise mean - clean mean k))."""
    _expected_gain(clean, noisy, _frame_posteriors(clean, noisy), gain)


@kernel
def filtered_gain(clean: CleanModel, noisy: NoisyModel, gain: Floats) -> None:
    """Eq. 2 with the forward filter's posteriors, which do not flicker from frame to frame."""
    _expected_gain(clean, noisy, load(noisy.posteriors), gain)


@kernel
def first_order_gain(clean: CleanModel, noisy: NoisyModel, y: Floats, gain: Floats) -> None:
    """VTS-1: x = sum over k of P(k | y) (clean mean + cov(x, y) / var(y) (y - noisy mean))."""
    posteriors = _frame_posteriors(clean, noisy)
    for b in range(clean.bands):
        regression = load(noisy.slopes, b) * load(clean.variances, b) * load(noisy.precisions, b)
        gain[b] = total(posteriors * ((regression - 1) * (y[b] - load(noisy.means, b)) - load(noisy.offsets, b)))

"""VTS on cepstra (Joshi et al., Eq. 9): c_y = c_x + D log(1 + exp(D^-1 (c_n - c_x))).

D keeps 13 cosines, so speech and noise are both seen through a smoothed spectrum, which is the
loss that the paper blames. The noise and channel come from the filter-bank tracker.
"""

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import exp, log, softmax, squared_distances, weigh_rows
from evenvoice.engine.compiled.records import BANDS, COMPONENTS, Floats, Record, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load, store, store_row, total
from evenvoice.engine.spectrum.cepstra import cosine_basis
from evenvoice.presets import CEPSTRA

CLEAN = layout(
    bands=integers(),
    dct=floats(BANDS, BANDS),  # (bands, cepstra)
    inverse_dct=floats(BANDS, BANDS),
    log_weights=floats(COMPONENTS),
    means=floats(CEPSTRA, COMPONENTS),
    variances=floats(CEPSTRA, COMPONENTS),
)
NOISY = layout(
    means=floats(CEPSTRA, COMPONENTS),
    precisions=floats(CEPSTRA, COMPONENTS),
    offsets=floats(CEPSTRA, COMPONENTS),
    log_scales=floats(COMPONENTS),
    band_offsets=floats(BANDS, COMPONENTS),
    band_slopes=floats(BANDS, COMPONENTS),
    # Cepstra, in vectors as long as the bands'.
    cepstrum=floats(BANDS),
    channel=floats(BANDS),
    noise=floats(BANDS),
)


def prepare(clean: Record, log_weights: Floats, band_means: Floats, variances: Floats) -> None:
    """`band_means` is the clean GMM's (components, bands); `variances` is (components, CEPSTRA)."""
    clean.bands = band_means.shape[1]
    dct = cosine_basis(clean.bands)[:, :CEPSTRA]
    fill(clean.dct, dct)
    fill(clean.inverse_dct, dct.T)
    clean.log_weights = log_weights
    clean.means = (band_means @ dct).T
    clean.variances = variances.T


@inline
def _to_cepstrum(clean: Record, x: Floats) -> Vector:
    return weigh_rows(x, clean.dct, clean.bands)


@kernel
def linearize(clean: Record, noisy: Record, channel: Floats, noise: Floats, noise_variance: Floats) -> None:
    """Carry each Gaussian through Eq. 9. Of the Jacobian D diag(slopes) D^-1, the diagonal is kept."""
    store(noisy.channel, _to_cepstrum(clean, channel))
    store(noisy.noise, _to_cepstrum(clean, noise))
    zero = 0 * load(clean.log_weights)
    for b in range(clean.bands):
        gap = zero
        for c in range(CEPSTRA):
            gap += clean.dct[b, c] * (noisy.noise[c] - noisy.channel[c] - load(clean.means, c))
        store_row(noisy.band_offsets, b, log(1 + exp(gap)))
        store_row(noisy.band_slopes, b, 1 / (1 + exp(gap)))
    store(noisy.log_scales, load(clean.log_weights))
    for c in range(CEPSTRA):
        offset, slope, noise_part = zero, zero, 0.0
        for b in range(clean.bands):
            offset += clean.dct[b, c] * load(noisy.band_offsets, b)
            slope += clean.dct[b, c] ** 2 * load(noisy.band_slopes, b)
            noise_part += clean.dct[b, c] ** 2 * noise_variance[b]
        variance = slope * slope * load(clean.variances, c) + (1 - slope) * (1 - slope) * noise_part
        store_row(noisy.offsets, c, offset)
        store_row(noisy.means, c, load(clean.means, c) + noisy.channel[c] + offset)
        store_row(noisy.precisions, c, 1 / variance)
        store(noisy.log_scales, load(noisy.log_scales) - 0.5 * log(variance))


@kernel
def zero_order_gain(clean: Record, noisy: Record, y: Floats, gain: Floats) -> None:
    """Eq. 2 on cepstra. The correction is returned as the band gains that have that cepstrum."""
    store(noisy.cepstrum, _to_cepstrum(clean, y))
    distances = squared_distances(noisy.cepstrum, noisy.means, noisy.precisions, CEPSTRA)
    posteriors = softmax(load(noisy.log_scales) - 0.5 * distances)[0]
    for c in range(CEPSTRA):
        noisy.cepstrum[c] = -total(posteriors * load(noisy.offsets, c))
    store(gain, weigh_rows(noisy.cepstrum, clean.inverse_dct, CEPSTRA))

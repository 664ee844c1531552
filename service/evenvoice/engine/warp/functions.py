"""Warping functions, and the matrices that apply them to filter-bank energies.

With a warp of a, the filter at frequency f reads what the speaker put at about a * f.
"""

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum import mel
from evenvoice.engine.spectrum.cepstra import cosine_basis
from evenvoice.presets import Preset

_KNEE = 0.85  # The share of the range that is scaled linearly. The rest is bent so that the top stays in place.


def piecewise_linear(preset: Preset, warp: float) -> tuple[Floats, Floats]:
    """The corners of the warping function (Yoma et al., Eq. 1): reference frequencies, and the speaker's."""
    knee = _KNEE * preset.high / max(warp, 1)
    ends = [preset.high, preset.rate]
    return np.array([0, knee, *ends]), np.array([0, warp * knee, *ends])


def warped_centres(preset: Preset, warp: float) -> Floats:
    return np.interp(mel.band_centres(preset), *piecewise_linear(preset, warp))


def sinc_matrix(preset: Preset, warp: float) -> Floats:
    """(bands, bands) A of Joshi et al., Eq. 6 and 7, for log energies.

    This is band-limited interpolation: the frame's cosine series, read at the warped positions.
    """
    positions = np.clip(mel.band_position(preset, warped_centres(preset, warp)), -0.5, preset.bands - 0.5)
    return cosine_basis(preset.bands, positions) @ cosine_basis(preset.bands).T


def interpolation_matrix(preset: Preset, warp: float) -> Floats:
    """(bands, bands) weights of Yoma et al., Eq. 3, for linear energies.

    The paper draws a line through a filter and its neighbour. A child's warp moves a filter past
    that neighbour, where the line can give a negative energy, so the pair is the one that encloses
    the warped centre. For the paper's warps it is the paper's pair.
    """
    centres = mel.band_centres(preset)
    warped = warped_centres(preset, warp)
    return np.stack([np.interp(warped, centres, unit) for unit in np.eye(preset.bands)], axis=1)


def moved_bin_positions(preset: Preset, warp: float) -> Floats:
    """(BINS,) where each FFT bin lies among the filters once these have been moved."""
    reference, speaker = piecewise_linear(preset, warp)
    return mel.band_position(preset, np.interp(mel.bin_frequencies(preset), speaker, reference))

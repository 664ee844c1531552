"""The cosine transform from log energies to cepstra."""

import numpy as np
from numpy.typing import ArrayLike

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import CEPSTRA, LIFTER


def cosine_basis(bands: int, positions: ArrayLike | None = None) -> Floats:
    """The orthonormal DCT-II as (positions, bands): column n is cosine n, read at the band positions."""
    at = np.arange(bands) if positions is None else np.asarray(positions)
    basis = np.sqrt(2 / bands) * np.cos(np.pi * np.outer(at + 0.5, np.arange(bands)) / bands)
    basis[:, 0] /= np.sqrt(2)
    return np.asarray(basis)


def mfcc_matrix(bands: int, cepstra: int = CEPSTRA) -> Floats:
    """(bands, cepstra): log energies times this are liftered cepstra, c0 first. There are no more than bands."""
    order = np.arange(min(cepstra, bands))
    return cosine_basis(bands)[:, order] * (1 + LIFTER / 2 * np.sin(np.pi * order / LIFTER))

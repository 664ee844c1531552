"""Spatial covariance matrices (SCMs), one for each bin. Each entry is a `Spectrum`, in the order of `hermitian`."""

from collections.abc import Sequence

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Records, field, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, load, segment, store, store_segment
from evenvoice.engine.front import hermitian
from evenvoice.engine.front.hermitian import DITHER, Entry, entries, get, index, put
from evenvoice.engine.front.spectra import (
    TILE,
    TINY,
    Spectrum,
    plus,
    power,
    scaled,
    store_tile,
    tile_of,
    times_conjugate,
)
from evenvoice.engine.spectrum.fft import BINS

_REACH = 8  # Smoothing reaches this many bins on each side: 250 Hz, in which a direct sound's phases turn little.


@record
class Covariance:
    entries: Sequence[Spectrum] = field(Spectrum, entries(MOST_MICROPHONES))


@record
class _Padded:
    bins: Floats = floats(BINS + 2 * _REACH)


@record
class _Work:
    rows: Records = field(Entry, entries(2 * MOST_MICROPHONES))


@kernel
def set_direction(out: Covariance, total_power: Floats, spectra: Sequence[Spectrum]) -> None:
    """Set `out` to the outer product of the microphones' vector over its trace, and `total_power` to that trace."""
    store(total_power, TINY)
    for spectrum in spectra:
        store(total_power, load(total_power) + power(get(spectrum)))
    scale = 1 / load(total_power)
    for i in range(len(spectra)):
        for j in range(i + 1):
            put(out.entries[index(i, j)], scaled(times_conjugate(get(spectra[i]), get(spectra[j])), scale))


@inline
def trace(matrix: Covariance, microphones: int) -> Vector:
    result = load(matrix.entries[0].real)
    for m in range(1, microphones):
        result += load(matrix.entries[index(m, m)].real)
    return result


@inline
def trace_of_product(a: Covariance, b: Covariance, microphones: int) -> Vector:
    result = 0 * load(a.entries[0].real)
    for i in range(microphones):
        for j in range(i + 1):
            count = 1 if i == j else 2  # The upper triangle is not kept.
            result += count * times_conjugate(get(a.entries[index(i, j)]), get(b.entries[index(i, j)]))[0]
    return result


@inline
def accumulate(sums: Covariance, forgetting: Vector, new: Covariance, weight: Vector, microphones: int) -> None:
    """`sums = forgetting * sums + weight * new`."""
    for n in range(entries(microphones)):
        real, imag = plus(scaled(get(sums.entries[n]), forgetting), scaled(get(new.entries[n]), weight))
        put(sums.entries[n], (real + DITHER, imag + DITHER))


@kernel
def rescale(matrix: Covariance, factor: float, microphones: int) -> None:
    for n in range(entries(microphones)):
        put(matrix.entries[n], scaled(get(matrix.entries[n]), factor))


@inline
def add_to_diagonal(matrix: Covariance, share: float, amount: float, microphones: int) -> None:
    """Diagonal loading, by a `share` of each entry plus an `amount`."""
    for m in range(microphones):
        diagonal = matrix.entries[index(m, m)].real
        store(diagonal, (1 + share) * load(diagonal) + amount)


@kernel
def smooth(matrix: Covariance, out: Covariance, microphones: int) -> None:
    """Average each entry over the neighbouring bins, under a triangular window."""
    for n in range(entries(microphones)):
        _smooth_row(matrix.entries[n].real, out.entries[n].real)
        _smooth_row(matrix.entries[n].imag, out.entries[n].imag)


@kernel
def _smooth_row(row: Floats, out: Floats) -> None:
    padded = scratch(_Padded).bins
    store(padded, 0)
    store_segment(padded, _REACH, load(row))
    result = 0 * load(row)
    for offset in range(2 * _REACH + 1):
        weight = (_REACH + 1 - abs(offset - _REACH)) / (_REACH + 1) ** 2
        result += segment(padded, offset, BINS) * weight
    store(out, result)


@kernel
def invert(matrix: Covariance, out: Covariance, inverse_determinant: Floats, microphones: int) -> None:
    """Solve for the rows of the identity. The Cholesky factor that this leaves also gives the determinant."""
    rows = scratch(_Work).rows[:]
    for at in range(0, BINS, TILE):
        zero = 0 * segment(inverse_determinant, at, TILE)
        for n in range(entries(microphones)):
            put(rows[n], tile_of(matrix.entries[n], at))
        for i in range(microphones):
            for j in range(microphones):
                put(rows[index(microphones + i, j)], (zero + (1 if i == j else 0), zero))
        hermitian.solve(rows, microphones, 2 * microphones)
        inverse_root = zero + 1  # `solve` keeps the inverse of the factor's diagonal.
        for i in range(microphones):
            inverse_root *= load(rows[index(i, i)].real)
            for j in range(i + 1):
                store_tile(out.entries[index(i, j)], at, get(rows[index(microphones + i, j)]))
        store_segment(inverse_determinant, at, inverse_root * inverse_root)

"""Hermitian matrices, one for each bin of a tile. Only the lower triangle is kept, row after row."""

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, floats, record
from evenvoice.engine.compiled.simd import load, maximum, sqrt, store
from evenvoice.engine.front.spectra import TILE, Bins, Complex, minus, scaled, times, times_conjugate
from evenvoice.engine.spectrum.fft import BINS

TILES = BINS // TILE
DITHER = 1e-12  # Added to a running sum, so that it never decays to a subnormal number, which is very slow.


@record
class Entry:
    real: Floats = floats(TILE)
    imag: Floats = floats(TILE)


@inline
def entries(rows: int) -> int:
    return rows * (rows + 1) // 2


@inline
def index(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


@inline
def get(entry: Bins) -> Complex:
    return load(entry.real), load(entry.imag)


@inline
def put(entry: Bins, z: Complex) -> None:
    store(entry.real, z[0])
    store(entry.imag, z[1])


@kernel
def solve(matrix: Floats, size: int, rows: int) -> None:
    """The first `size` rows hold A. Replace each later row b by b A⁻¹, by Cholesky's method. A is lost."""
    for i in range(rows):
        own = matrix[index(i, 0) :]
        for j in range(min(i + 1, size)):
            other, z = matrix[index(j, 0) :], get(own[j])
            for k in range(j):
                z = minus(z, times_conjugate(get(own[k]), get(other[k])))
            if j < i:
                put(own[j], scaled(z, load(other[j].real)))
            else:  # The diagonal is kept as its inverse. Rounding must not take it to 0.
                store(own[j].real, 1 / sqrt(maximum(z[0], 1e-6 * load(own[j].real))))
    for i in range(size, rows):
        own = matrix[index(i, 0) :]
        for j in range(size - 1, -1, -1):
            z = get(own[j])
            for k in range(j + 1, size):
                z = minus(z, times(get(own[k]), get(matrix[index(k, j)])))
            put(own[j], scaled(z, load(matrix[index(j, j)].real)))

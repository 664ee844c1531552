"""Hermitian matrices, one for each bin of a tile. Only the lower triangle is kept, row after row."""

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Records, floats, record
from evenvoice.engine.compiled.simd import load, maximum, sqrt, store
from evenvoice.engine.front.spectra import TILE, Bins, Complex, minus, scaled, times, times_conjugate
from evenvoice.engine.spectrum.fft import BINS

TILES = BINS // TILE
DITHER = 1e-12  # Added to a running sum, so that it never decays to a subnormal number, which is very slow.
_LEAST_PIVOT = 1e-6  # Of its diagonal entry, so that rounding cannot take a pivot to 0 or below.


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
def solve(matrix: Records, size: int, rows: int) -> None:
    """The first `size` of the `rows` hold A. Replace each later row b by b A⁻¹.

    A is overwritten by its Cholesky factor L, whose diagonal is kept as its inverse.
    """
    for i in range(rows):  # The same recurrence factors A, and takes each b through the forward substitution.
        row = matrix[index(i, 0) :]
        for j in range(min(i + 1, size)):
            pivot_row = matrix[index(j, 0) :]
            z = get(row[j])
            for k in range(j):
                z = minus(z, times_conjugate(get(row[k]), get(pivot_row[k])))
            if j < i:
                put(row[j], scaled(z, load(pivot_row[j].real)))
            else:
                store(row[j].real, 1 / sqrt(maximum(z[0], _LEAST_PIVOT * load(row[j].real))))
    for i in range(size, rows):  # The back substitution.
        row = matrix[index(i, 0) :]
        for j in range(size - 1, -1, -1):
            z = get(row[j])
            for k in range(j + 1, size):
                z = minus(z, times(get(row[k]), get(matrix[index(k, j)])))
            put(row[j], scaled(z, load(matrix[index(j, j)].real)))

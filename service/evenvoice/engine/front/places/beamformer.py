"""An MVDR beamformer that needs no geometry, only the SCMs of the talker and of the interference.

The steering vector is found by covariance whitening (Markovich-Golan and Gannot, 2015): it is the talker's SCM times
the leading generalized eigenvector of the two SCMs. Each hop takes one step of the power iteration towards that.

All vectors here are rows, and so are the conjugates of the columns in the usual equations.
"""

from collections.abc import Sequence

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Records, field, record, scratch, shaped
from evenvoice.engine.compiled.simd import load, maximum, store
from evenvoice.engine.front import hermitian
from evenvoice.engine.front.hermitian import TILES, Entry, entries, get, index, put
from evenvoice.engine.front.places.covariance import Covariance
from evenvoice.engine.front.places.sources import Source
from evenvoice.engine.front.spectra import TILE, Spectrum, plus, scaled, store_tile, tile_of, times, times_conjugate

_PRIOR_FRAMES = 1.0  # The talker's shape is added to their sums as this many frames.
_LOADING = 2e-4  # Diagonal loading of the interference, as a share of its diagonal.
_LEAST_LOADING = 1e-7  # This much is added in any case. The diagonal is usually 0.05 or more.
_NUDGE = 1e-3  # Added to the eigenvector before each step, since a power iteration never leaves 0.


@record
class Beam:
    """Both fields are shaped (tiles, microphones)."""

    eigenvectors: Records = field(Entry, TILES * MOST_MICROPHONES)
    weights: Records = field(Entry, TILES * MOST_MICROPHONES)


@record
class _Work:
    steering: Records = field(Entry, MOST_MICROPHONES)
    system: Records = field(Entry, entries(MOST_MICROPHONES + 1))  # For `hermitian.solve`: a matrix and one more row.


@kernel
def steer(beam: Beam, talker: Source, interference: Covariance, reference: int, microphones: int) -> None:
    """Set the MVDR weights, so that the beam gives the talker as the microphone `reference` hears them."""
    work = scratch(_Work)
    eigenvectors = shaped(beam.eigenvectors, TILES, microphones)
    weights = shaped(beam.weights, TILES, microphones)
    steering = work.steering[:microphones]
    for tile in range(TILES):
        _set_steering(steering, talker, tile * TILE, eigenvectors[tile], reference)
        eigenvector = _times_inverse(steering, interference, tile * TILE, work.system[:])
        response = 1e-9 + 0 * load(steering[0].real)
        for m in range(microphones):
            put(eigenvectors[tile, m], get(eigenvector[m]))
            response += times_conjugate(get(eigenvector[m]), get(steering[m]))[0]
        for m in range(microphones):
            put(weights[tile, m], scaled(times_conjugate(get(eigenvector[m]), get(steering[reference])), 1 / response))


@kernel
def apply(beam: Beam, spectra: Sequence[Spectrum], out: Spectrum) -> None:
    weights = shaped(beam.weights, TILES, len(spectra))
    for tile in range(TILES):
        z = scaled(get(weights[tile, 0]), 0)
        for m in range(len(spectra)):
            z = plus(z, times(get(weights[tile, m]), tile_of(spectra[m], tile * TILE)))
        store_tile(out, tile * TILE, z)


@inline
def _set_steering(steering: Records, talker: Source, at: int, eigenvector: Records, reference: int) -> None:
    """The eigenvector times the talker's SCM. Their shape is part of that, since it draws on the neighbouring bins."""
    store(eigenvector[reference].real, load(eigenvector[reference].real) + _NUDGE)
    for i in range(len(steering)):
        z = scaled(get(eigenvector[0]), 0)
        for j in range(len(steering)):
            n = index(max(i, j), min(i, j))
            prior = scaled(tile_of(talker.shape.entries[n], at), _PRIOR_FRAMES / len(steering))
            entry = plus(tile_of(talker.sums.entries[n], at), prior)
            z = plus(z, times(get(eigenvector[j]), entry) if j > i else times_conjugate(get(eigenvector[j]), entry))
        put(steering[i], z)
    _normalize(steering)


@inline
def _times_inverse(steering: Records, interference: Covariance, at: int, system: Records) -> Records:
    """The steering vector times the interference's inverse, normalized. The result is a view of `system`."""
    microphones = len(steering)
    solution = system[index(microphones, 0) :][:microphones]
    for n in range(entries(microphones)):
        put(system[n], tile_of(interference.entries[n], at))
    for m in range(microphones):
        store(system[index(m, m)].real, (1 + _LOADING) * load(system[index(m, m)].real) + _LEAST_LOADING)
        put(solution[m], get(steering[m]))
    hermitian.solve(system, microphones, microphones + 1)
    _normalize(solution)
    return solution


@inline
def _normalize(vector: Records) -> None:
    """Scale the largest real or imaginary part to 1, which keeps every product within a float32's range."""
    size = 1e-30 + 0 * load(vector[0].real)
    for each in vector:
        real, imag = get(each)
        size = maximum(size, maximum(maximum(real, 0 - real), maximum(imag, 0 - imag)))
    for each in vector:
        put(each, scaled(get(each), 1 / size))

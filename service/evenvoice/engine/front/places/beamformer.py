"""An MVDR beamformer that needs no geometry, only the covariances of the talker and of everything else.

The steering vector is found by covariance whitening (Markovich-Golan and Gannot, 2015): it is the talker's covariance
times the leading generalized eigenvector of the two, of which each hop takes one power iteration.
"""

from collections.abc import Sequence

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Records, field, record, scratch, shaped
from evenvoice.engine.compiled.simd import load, maximum, store
from evenvoice.engine.front import hermitian
from evenvoice.engine.front.hermitian import TILES, Entry, entries, get, index, put
from evenvoice.engine.front.places.covariance import Covariance
from evenvoice.engine.front.places.sources import Source
from evenvoice.engine.front.spectra import TILE, Spectrum, plus, scaled, store_tile, tile_of, times, times_conjugate

_PRIOR_FRAMES = 1.0  # What the talker's shape counts for, beside their sums.
_LOADING = 2e-4  # Of the interference's diagonal.
_LEAST_LOADING = 1e-7  # Beside a diagonal of 0.05 or more.


@record
class Beam:
    eigenvectors: Records = field(Entry, TILES * MOST_MICROPHONES)  # Rows, and so conjugated, as are the weights.
    weights: Records = field(Entry, TILES * MOST_MICROPHONES)


@record
class _Work:
    steering: Records = field(Entry, MOST_MICROPHONES)
    system: Records = field(Entry, entries(MOST_MICROPHONES + 1))  # The interference, and then the weights.


@kernel
def steer(beam: Beam, talker: Source, interference: Covariance, reference: int, microphones: int) -> None:
    """So that it gives the talker as the microphone `reference` would hear them."""
    work = scratch(_Work)
    eigenvectors, weights = shaped(beam.eigenvectors, TILES, microphones), shaped(beam.weights, TILES, microphones)
    steering = work.steering[:microphones]
    for tile in range(TILES):
        _set_steering(steering, talker, tile * TILE, eigenvectors[tile], reference)
        whitened = _whitened(steering, interference, tile * TILE, work.system[:])
        response = 1e-9 + 0 * load(steering[0].real)
        for m in range(microphones):
            put(eigenvectors[tile, m], get(whitened[m]))
            response += times_conjugate(get(whitened[m]), get(steering[m]))[0]
        for m in range(microphones):
            put(weights[tile, m], scaled(times_conjugate(get(whitened[m]), get(steering[reference])), 1 / response))


@kernel
def apply(beam: Beam, spectra: Sequence[Spectrum], out: Spectrum) -> None:
    weights = shaped(beam.weights, TILES, len(spectra))
    for tile in range(TILES):
        z = scaled(get(weights[tile, 0]), 0)
        for m in range(len(spectra)):
            z = plus(z, times(get(weights[tile, m]), tile_of(spectra[m], tile * TILE)))
        store_tile(out, tile * TILE, z)


@inline
def _set_steering(steering: Floats, talker: Source, at: int, eigenvector: Floats, reference: int) -> None:
    """The shape is added to the sums, since it has the neighbouring bins in it."""
    store(eigenvector[reference].real, load(eigenvector[reference].real) + 1e-3)  # So that it is never stuck at 0.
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
def _whitened(steering: Floats, interference: Covariance, at: int, system: Floats) -> Floats:
    """The steering vector times the interference's inverse, to some scale. It lies in `system`."""
    microphones = len(steering)
    weights = system[index(microphones, 0) :][:microphones]
    for n in range(entries(microphones)):
        put(system[n], tile_of(interference.entries[n], at))
    for m in range(microphones):
        store(system[index(m, m)].real, (1 + _LOADING) * load(system[index(m, m)].real) + _LEAST_LOADING)
        put(weights[m], get(steering[m]))
    hermitian.solve(system, microphones, microphones + 1)
    _normalize(weights)
    return weights


@inline
def _normalize(vector: Floats) -> None:
    """To a largest part of 1, which keeps every product within a float32's range."""
    size = 1e-30 + 0 * load(vector[0].real)
    for each in vector:
        real, imag = get(each)
        size = maximum(size, maximum(maximum(real, 0 - real), maximum(imag, 0 - imag)))
    for each in vector:
        put(each, scaled(get(each), 1 / size))

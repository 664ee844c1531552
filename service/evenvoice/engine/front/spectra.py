"""The front's short-time Fourier transform (STFT), and complex arithmetic on tiles of its bins.

Frames are 512 samples at 16 kHz, a hop of 256 apart, under a square-root Hann window. Signals are (channels, samples).
Audio at 8 kHz comes with a zero after each sample, which mirrors its spectrum about 4 kHz. That image is left out.
"""

from functools import cache
from typing import Protocol

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Record, allocate, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, load, segment, store, store_segment
from evenvoice.engine.spectrum import fft
from evenvoice.engine.spectrum.fft import BINS, SIZE

RATE = 16000
HOP = SIZE // 2
TILE = 16  # Bins that a loop takes at once.
TINY = 1e-3  # A power far below the rounding of int16 samples. It keeps divisions and logs finite.
SILENT_POWER = 1.0  # A bin with less is under the rounding of int16 samples.
LEVEL_RATE = 0.03  # The step size of a bin's mean log power in each hop, for a memory of half a second.

Complex = tuple[Vector, Vector]


class Bins(Protocol):
    real: Floats
    imag: Floats


@record
class Spectrum:
    """Bin 0 is real, so its imaginary part holds the Nyquist bin, which is real too."""

    real: Floats = floats(BINS)
    imag: Floats = floats(BINS)


@record
class Hop:
    samples: Floats = floats(HOP)


@record
class Transformer:
    plan: Record = fft.PLAN
    window: Floats = floats(SIZE)
    passband: Spectrum  # The gain of each value in a spectrum.
    radians: Floats = floats(BINS)  # Each bin's frequency, in radians a sample. In the image it is negative.
    gain: float  # Of the synthesis. It makes up for the image that is left out.


@cache
def transformer_for(rate: int) -> Transformer:
    """For audio whose own rate is `rate`."""
    tables = allocate(Transformer)
    fft.prepare(tables.plan)
    tables.window = np.sin(np.pi * (np.arange(SIZE) + 0.5) / SIZE)
    edge = BINS * rate // RATE  # The bin at the audio's own Nyquist frequency.
    passband = np.clip(edge + 0.5 - np.arange(BINS + 1), 0, 1) if rate < RATE else np.ones(BINS + 1)
    tables.passband.real = passband[:BINS]
    tables.passband.imag = np.r_[passband[BINS], passband[1:BINS]]
    cycles = np.arange(BINS) / SIZE
    cycles[edge + 1 :] -= 0.5
    tables.radians = 2 * np.pi * cycles
    tables.gain = RATE / rate
    return tables


@inline
def tile_of(spectrum: Bins, at: int) -> Complex:
    return segment(spectrum.real, at, TILE), segment(spectrum.imag, at, TILE)


@inline
def store_tile(spectrum: Bins, at: int, z: Complex) -> None:
    store_segment(spectrum.real, at, z[0])
    store_segment(spectrum.imag, at, z[1])


@inline
def plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@inline
def minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@inline
def scaled(z: Complex, factor: Vector) -> Complex:
    return z[0] * factor, z[1] * factor


@inline
def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def times_conjugate(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inline
def power(z: Complex) -> Vector:
    return z[0] * z[0] + z[1] * z[1]


@kernel
def analyse(tables: Transformer, samples: Floats, out: Spectrum) -> None:
    """The spectrum of the frame with which `samples` begin."""
    t = scratch(fft.Transform)
    for at in range(0, SIZE, TILE):
        store_segment(t.samples, at, segment(samples, at, TILE) * segment(tables.window, at, TILE))
    fft.forward(tables.plan, t)
    t.imag[0] = t.last_real
    store(out.real, load(t.real) * load(tables.passband.real))
    store(out.imag, load(t.imag) * load(tables.passband.imag))


@kernel
def synthesize(
    tables: Transformer, samples: Floats, before: Spectrum, after: Spectrum, overlap: Floats, out: Floats
) -> None:
    """Set `out` to the first hop of `samples`, once their spectrum `before` is changed to `after`.

    Only the change is overlap-added, so where there is none the samples are exactly those that came.
    """
    t = scratch(fft.Transform)
    for at in range(0, BINS, TILE):
        store_tile(t, at, minus(tile_of(after, at), tile_of(before, at)))
    t.last_real = t.imag[0]
    t.last_imag = t.imag[0] = 0
    fft.inverse(tables.plan, t)
    for at in range(0, HOP, TILE):
        change = segment(overlap, at, TILE) + segment(t.samples, at, TILE) * segment(tables.window, at, TILE)
        store_segment(out, at, segment(samples, at, TILE) + tables.gain * change)
        store_segment(overlap, at, segment(t.samples, HOP + at, TILE) * segment(tables.window, HOP + at, TILE))

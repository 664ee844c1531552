"""A real FFT of 512 points, written in vectors so that a whole push is one compiled call.

The 512 real samples are taken as 256 complex ones. In Stockham's ordering each stage of the complex
transform is one line of vector arithmetic, and the bins come out in order.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Record, floats, layout
from evenvoice.engine.compiled.simd import Vector, evens, interleave, load, odds, reverse, segment, store

SIZE = 512
BINS = SIZE // 2
_HALF = BINS // 2
_STAGES = 8

PLAN = layout(stage_cos=floats(_STAGES, _HALF), stage_sin=floats(_STAGES, _HALF), cos=floats(BINS), sin=floats(BINS))
TRANSFORM = layout(
    samples=floats(SIZE),
    real=floats(BINS),  # Bins 0 to 255 of the spectrum of `samples`.
    last_real=floats(),  # Bin 256 directly follows, so that `mirrored` can read on into it.
    imag=floats(BINS),
    last_imag=floats(),
)


def prepare(plan: Record) -> None:
    stage = np.arange(_STAGES)[:, None]
    angles = -2 * np.pi * (np.arange(_HALF) >> stage << stage) / BINS
    plan.stage_cos, plan.stage_sin = np.cos(angles), np.sin(angles)
    angles = -2 * np.pi * np.arange(BINS) / SIZE
    plan.cos, plan.sin = np.cos(angles), np.sin(angles)


@inline
def mirrored(bins: Floats) -> Vector:
    """Bins 256 down to 1 of a transform's `real` or `imag`."""
    return reverse(segment(bins, 1, BINS))


@inline
def _butterflies(plan: Record, real: Floats, imag: Floats, stage: int) -> None:
    a_real, b_real = segment(real, 0, _HALF), segment(real, _HALF, _HALF)
    a_imag, b_imag = segment(imag, 0, _HALF), segment(imag, _HALF, _HALF)
    gap_real, gap_imag = a_real - b_real, a_imag - b_imag
    cos, sin = load(plan.stage_cos, stage), load(plan.stage_sin, stage)
    store(real, interleave(a_real + b_real, gap_real * cos - gap_imag * sin, stage))
    store(imag, interleave(a_imag + b_imag, gap_real * sin + gap_imag * cos, stage))


@kernel
def _complex_fft(plan: Record, real: Floats, imag: Floats) -> None:
    """The 256-point transform, in place. Written out, so that each stage's shuffle is known when it is compiled."""
    _butterflies(plan, real, imag, 0)
    _butterflies(plan, real, imag, 1)
    _butterflies(plan, real, imag, 2)
    _butterflies(plan, real, imag, 3)
    _butterflies(plan, real, imag, 4)
    _butterflies(plan, real, imag, 5)
    _butterflies(plan, real, imag, 6)
    _butterflies(plan, real, imag, 7)


@kernel
def forward(plan: Record, t: Record) -> None:
    """Set `t`'s spectrum from its samples."""
    store(t.real, 0.5 * evens(load(t.samples)))
    store(t.imag, 0.5 * odds(load(t.samples)))
    _complex_fft(plan, t.real, t.imag)
    t.last_real, t.last_imag = t.real[0], t.imag[0]
    real, imag, other_real, other_imag = load(t.real), load(t.imag), mirrored(t.real), mirrored(t.imag)
    odd_real, odd_imag, cos, sin = imag + other_imag, other_real - real, load(plan.cos), load(plan.sin)
    store(t.real, real + other_real + odd_real * cos - odd_imag * sin)
    store(t.imag, imag - other_imag + odd_real * sin + odd_imag * cos)
    t.last_real, t.last_imag = 2 * (t.last_real - t.last_imag), 0


@kernel
def inverse(plan: Record, t: Record) -> None:
    """Set `t`'s samples from its spectrum, which is lost."""
    real, imag, other_real, other_imag = load(t.real), load(t.imag), mirrored(t.real), mirrored(t.imag)
    gap_real, gap_imag, cos, sin = real - other_real, imag + other_imag, load(plan.cos), load(plan.sin)
    store(t.real, real + other_real - (gap_imag * cos - gap_real * sin))
    store(t.imag, imag - other_imag + (gap_real * cos + gap_imag * sin))
    _complex_fft(plan, t.imag, t.real)  # With real and imaginary parts swapped, the transform is its own inverse.
    store(t.samples, interleave(load(t.real), load(t.imag), 0) * (1 / SIZE))

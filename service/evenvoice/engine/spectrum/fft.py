"""A real FFT of 512 points, written in vectors so that a whole push is one compiled call.

The 512 real samples are taken as 256 complex ones. In Stockham's ordering each stage of the complex
transform is a few lines of vector arithmetic, and the bins come out in order.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Record, floats, layout
from evenvoice.engine.compiled.simd import Vector, evens, interleave, load, odds, reverse, segment, store

SIZE = 512
BINS = SIZE // 2
_QUARTER = BINS // 4
_STAGES = 4

_TWIDDLES = floats(_STAGES * 4, _QUARTER)
PLAN = layout(stage_cos=_TWIDDLES, stage_sin=_TWIDDLES, cos=floats(BINS), sin=floats(BINS))
TRANSFORM = layout(
    samples=floats(SIZE),
    real=floats(BINS),  # Bins 0 to 255 of the spectrum of `samples`.
    last_real=floats(),  # Bin 256 directly follows, so that `mirrored` can read on into it.
    imag=floats(BINS),
    last_imag=floats(),
)


def prepare(plan: Record) -> None:
    shift, branch = 2 * np.arange(_STAGES)[:, None, None], np.arange(4)[:, None]
    angles = (-2 * np.pi * branch * (np.arange(_QUARTER) >> shift << shift) / BINS).reshape(-1, _QUARTER)
    plan.stage_cos, plan.stage_sin = np.cos(angles), np.sin(angles)
    angles = -2 * np.pi * np.arange(BINS) / SIZE
    plan.cos, plan.sin = np.cos(angles), np.sin(angles)


@inline
def mirrored(bins: Floats) -> Vector:
    """Bins 256 down to 1 of a transform's `real` or `imag`."""
    return reverse(segment(bins, 1, BINS))


@inline
def _sums_and_differences(x: Floats) -> tuple[Vector, Vector, Vector, Vector]:
    a, b = segment(x, 0, _QUARTER), segment(x, _QUARTER, _QUARTER)
    c, d = segment(x, 2 * _QUARTER, _QUARTER), segment(x, 3 * _QUARTER, _QUARTER)
    return a + c, b + d, a - c, b - d


@inline
def _twiddled(plan: Record, stage: int, branch: int, real: Vector, imag: Vector) -> tuple[Vector, Vector]:
    if stage == _STAGES - 1:
        return real, imag
    cos, sin = load(plan.stage_cos, 4 * stage + branch), load(plan.stage_sin, 4 * stage + branch)
    return real * cos - imag * sin, real * sin + imag * cos


@inline
def _butterflies(plan: Record, real: Floats, imag: Floats, stage: int) -> None:
    """Of radix 4."""
    (p, q, r, s), (ip, iq, ir, is_) = _sums_and_differences(real), _sums_and_differences(imag)
    b, ib = _twiddled(plan, stage, 1, r + is_, ir - s)
    c, ic = _twiddled(plan, stage, 2, p - q, ip - iq)
    d, id_ = _twiddled(plan, stage, 3, r - is_, ir + s)
    power = 2 * stage
    store(real, interleave(interleave(p + q, b, power), interleave(c, d, power), power + 1))
    store(imag, interleave(interleave(ip + iq, ib, power), interleave(ic, id_, power), power + 1))


@kernel
def _complex_fft(plan: Record, real: Floats, imag: Floats) -> None:
    """The 256-point transform, in place. Written out, so that each stage's shuffle is known when it is compiled."""
    _butterflies(plan, real, imag, 0)
    _butterflies(plan, real, imag, 1)
    _butterflies(plan, real, imag, 2)
    _butterflies(plan, real, imag, 3)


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

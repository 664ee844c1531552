"""A real FFT of 512 points, written in vectors so that a whole push is one compiled call.

The 512 real samples are taken as 256 complex ones. In Stockham's ordering each stage of the complex
transform is a few lines of vector arithmetic, and the bins come out in order.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Record, floats, layout, record
from evenvoice.engine.compiled.simd import Vector, evens, interleave, odds, reverse, segment, store_segment

SIZE = 512
BINS = SIZE // 2
_QUARTER = BINS // 4
_STAGES = 4
_TILE = 16  # Points that a loop takes at once. Whole arrays would spill from the registers, and be twice as slow.
_PAIRED_TILE = 2 * _TILE

_TWIDDLES = floats(_STAGES * 4, _QUARTER)
PLAN = layout(stage_cos=_TWIDDLES, stage_sin=_TWIDDLES, cos=floats(BINS), sin=floats(BINS))
SPECTRUM = layout(bins=floats(BINS))


@record
class Transform:
    samples: Floats = floats(SIZE)
    real: Floats = floats(BINS)  # Bins 0 to 255 of the spectrum of `samples`.
    last_real: float  # Bin 256 directly follows, so that `_with_mirror` can read on into it.
    imag: Floats = floats(BINS)
    last_imag: float
    other_real: Floats = floats(BINS + 1)  # Each stage goes from one pair of arrays to the other.
    other_imag: Floats = floats(BINS + 1)


def prepare(plan: Record) -> None:
    shift = 2 * np.arange(_STAGES)[:, None, None]
    branch = np.arange(4)[:, None]
    angles = (-2 * np.pi * branch * (np.arange(_QUARTER) >> shift << shift) / BINS).reshape(-1, _QUARTER)
    plan.stage_cos, plan.stage_sin = np.cos(angles), np.sin(angles)
    angles = -2 * np.pi * np.arange(BINS) / SIZE
    plan.cos, plan.sin = np.cos(angles), np.sin(angles)


@inline
def _sums_and_differences(x: Floats, at: int) -> tuple[Vector, Vector, Vector, Vector]:
    a, b = segment(x, at, _TILE), segment(x, at + _QUARTER, _TILE)
    c, d = segment(x, at + 2 * _QUARTER, _TILE), segment(x, at + 3 * _QUARTER, _TILE)
    return a + c, b + d, a - c, b - d


@inline
def _twiddled(plan: Record, stage: int, branch: int, at: int, real: Vector, imag: Vector) -> tuple[Vector, Vector]:
    if stage == _STAGES - 1:
        return real, imag
    place = (4 * stage + branch) * _QUARTER + at
    cos, sin = segment(plan.stage_cos, place, _TILE), segment(plan.stage_sin, place, _TILE)
    return real * cos - imag * sin, real * sin + imag * cos


@inline
def _store_in_order(out: Floats, stage: int, at: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    """The four branches take turns, each with 4 ** `stage` points."""
    if stage < _STAGES - 1:
        power = 2 * stage
        store_segment(out, 4 * at, interleave(interleave(a, b, power), interleave(c, d, power), power + 1))
    else:
        store_segment(out, at, a)
        store_segment(out, at + _QUARTER, b)
        store_segment(out, at + 2 * _QUARTER, c)
        store_segment(out, at + 3 * _QUARTER, d)


@inline
def _butterflies(plan: Record, stage: int, real: Floats, imag: Floats, out_real: Floats, out_imag: Floats) -> None:
    """One stage of radix-4 butterflies. A leading `i` marks an imaginary part."""
    for at in range(0, _QUARTER, _TILE):
        p, q, r, s = _sums_and_differences(real, at)
        ip, iq, ir, is_ = _sums_and_differences(imag, at)
        b, ib = _twiddled(plan, stage, 1, at, r + is_, ir - s)
        c, ic = _twiddled(plan, stage, 2, at, p - q, ip - iq)
        d, id_ = _twiddled(plan, stage, 3, at, r - is_, ir + s)
        _store_in_order(out_real, stage, at, p + q, b, c, d)
        _store_in_order(out_imag, stage, at, ip + iq, ib, ic, id_)


@kernel
def _complex_fft(plan: Record, real: Floats, imag: Floats, spare_real: Floats, spare_imag: Floats) -> None:
    """The 256-point transform, in place. Written out, so that each stage's shuffle is known when it is compiled."""
    _butterflies(plan, 0, real, imag, spare_real, spare_imag)
    _butterflies(plan, 1, spare_real, spare_imag, real, imag)
    _butterflies(plan, 2, real, imag, spare_real, spare_imag)
    _butterflies(plan, 3, spare_real, spare_imag, real, imag)


@inline
def _with_mirror(bins: Floats, at: int) -> tuple[Vector, Vector]:
    """A tile of bins k, and of bins 256 - k."""
    return segment(bins, at, _TILE), reverse(segment(bins, BINS + 1 - _TILE - at, _TILE))


@kernel
def forward(plan: Record, t: Transform) -> None:
    """Set `t`'s spectrum from its samples."""
    for at in range(0, BINS, _TILE):
        pairs = 0.5 * segment(t.samples, 2 * at, _PAIRED_TILE)
        store_segment(t.other_real, at, evens(pairs))
        store_segment(t.other_imag, at, odds(pairs))
    _complex_fft(plan, t.other_real, t.other_imag, t.real, t.imag)
    t.other_real[BINS], t.other_imag[BINS] = t.other_real[0], t.other_imag[0]
    for at in range(0, BINS, _TILE):
        real, mirror_real = _with_mirror(t.other_real, at)
        imag, mirror_imag = _with_mirror(t.other_imag, at)
        odd_real, odd_imag = imag + mirror_imag, mirror_real - real
        cos, sin = segment(plan.cos, at, _TILE), segment(plan.sin, at, _TILE)
        store_segment(t.real, at, real + mirror_real + odd_real * cos - odd_imag * sin)
        store_segment(t.imag, at, imag - mirror_imag + odd_real * sin + odd_imag * cos)
    t.last_real, t.last_imag = 2 * (t.other_real[0] - t.other_imag[0]), 0


@kernel
def inverse(plan: Record, t: Transform) -> None:
    """Set `t`'s samples from its spectrum. Overwrites the spectrum, to save a copy."""
    for at in range(0, BINS, _TILE):
        real, mirror_real = _with_mirror(t.real, at)
        imag, mirror_imag = _with_mirror(t.imag, at)
        gap_real, gap_imag = real - mirror_real, imag + mirror_imag
        cos, sin = segment(plan.cos, at, _TILE), segment(plan.sin, at, _TILE)
        store_segment(t.other_real, at, real + mirror_real - (gap_imag * cos - gap_real * sin))
        store_segment(t.other_imag, at, imag - mirror_imag + (gap_real * cos + gap_imag * sin))
    _complex_fft(plan, t.other_imag, t.other_real, t.real, t.imag)  # With its parts swapped, it is its own inverse.
    for at in range(0, BINS, _TILE):
        pairs = interleave(segment(t.other_real, at, _TILE), segment(t.other_imag, at, _TILE), 0)
        store_segment(t.samples, 2 * at, pairs * (1 / SIZE))

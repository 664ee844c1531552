"""Choose the speaker's warp in one pass.

Statistics taken at one warp describe the likelihood only near that warp. So they are taken at a few
anchors, where they reduce to the log-likelihood's value and slope, and cubic Hermite curves join
the anchors. The work is in log warp throughout.
"""

import numpy as np

from evenvoice.config import WARP_RANGE
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import softmax, weigh_rows
from evenvoice.engine.compiled.records import Floats, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, largest, load, store, total
from evenvoice.engine.warp.canonical import value_and_slope

_ANCHORS, _POINTS = 8, 64
ANCHORS = np.geomspace(WARP_RANGE[0] * 1.04, WARP_RANGE[1] / 1.02, _ANCHORS)
_CANDIDATES = np.linspace(np.log(ANCHORS[0]), np.log(ANCHORS[-1]), _POINTS)

SPEECH = 0.7
"""A frame moves the warp only if it is at least this likely to be speech."""
_STRIDE, _SETTLED_STRIDE, _SETTLED = 2, 3, 800
"""Neighbouring frames overlap, so only every second is scored, and every third after 8 s of speech."""
_MEAN_DOUBT = 100
_LONG, _SHORT = 1500, 150
"""Speech frames that the two sums remember. The short one is there to notice a new speaker."""
_NEW_SPEAKER = 0.55
"""Nats per frame by which the short sum must prefer another warp, for the long one to be dropped."""
_TEMPER = 0.12
"""Frames of one vowel say much the same thing, so each counts for this share against the prior."""
_PRIOR_MEAN, _PRIOR_SPREAD = 0.03, 0.12
_VOICED = 0.12
_PITCH_SLOPE, _REFERENCE_PERIOD, _PITCH_SPREAD = 0.3, 0.63, 0.05
"""Higher voices come from shorter vocal tracts: log warp is about 0.3 log(pitch / 160 Hz), give or take 0.05."""
_GLIDE = 0.01
"""The most that the applied log warp moves in a frame."""

CURVE = layout(basis=floats(2 * _ANCHORS, _POINTS), candidates=floats(_POINTS))
LEARNED = layout(
    long=floats(2 * _ANCHORS),  # Values at the anchors, then slopes.
    short=floats(2 * _ANCHORS),
    frames=floats(),
    pitch=floats(),  # The mean log of the pitch over the reference's.
    voiced=floats(),
    target=floats(),
    applied=floats(),
    skipped=integers(),
)
SELECTOR = layout(latest=floats(2 * _ANCHORS))


def hermite_basis(knots: Floats, at: Floats) -> Floats:
    """(2 * knots, len(at)): values and then slopes at evenly spaced `knots`, times this, give the curve."""
    spacing = knots[1] - knots[0]
    t = (at - knots[:, None]) / spacing
    near = np.maximum(1 - np.abs(t), 0) ** 2
    return np.concatenate([near * (1 + 2 * np.abs(t)), near * t * spacing])


def prepare(curve: Record) -> None:
    curve.basis, curve.candidates = hermite_basis(np.log(ANCHORS), _CANDIDATES), _CANDIDATES


@inline
def _posterior(curve: Record, learned: Record) -> Vector:
    """Over the candidates. The pitch gives a prior from the first vowel on, which the spectra soon outweigh."""
    trust = learned.voiced / (learned.voiced + 5)
    mean = _PRIOR_MEAN + trust * (_PITCH_SLOPE * learned.pitch - _PRIOR_MEAN)
    gap = (load(curve.candidates) - mean) * (1 / (_PRIOR_SPREAD + trust * (_PITCH_SPREAD - _PRIOR_SPREAD)))
    return softmax(_TEMPER * weigh_rows(learned.long, curve.basis, 2 * _ANCHORS) - 0.5 * gap * gap)[0]


@kernel
def hear_pitch(learned: Record, voicing: float, period: float) -> None:
    """Take in a speech frame's pitch period, in hops."""
    if voicing > _VOICED:
        learned.voiced = min(learned.voiced + 1, _LONG / 2)
        learned.pitch += (np.log(_REFERENCE_PERIOD / period) - learned.pitch) / learned.voiced


@kernel
def is_due(learned: Record) -> bool:
    """Count a speech frame, and say whether it is one to score."""
    learned.skipped += 1
    return bool(learned.skipped >= (_STRIDE if learned.frames < _SETTLED else _SETTLED_STRIDE))


@kernel
def score_anchors(canonical: Record, warps: Record, subject: Record, scoring: Record, selector: Record) -> None:
    for a in range(_ANCHORS):
        selector.latest[a], selector.latest[_ANCHORS + a] = value_and_slope(
            canonical, warps, subject, scoring, ANCHORS[a]
        )
    mean = selector.latest[:_ANCHORS].mean()
    for a in range(_ANCHORS):  # Only differences matter, and small sums keep their precision.
        selector.latest[a] -= mean


@kernel
def update(curve: Record, learned: Record, selector: Record, mean_frames: float) -> bool:
    """Add the scored frame to the sums, for itself and those skipped. True if the speaker seems to have changed.

    The frame had a running mean removed, and counts for less while that rests on few `mean_frames`.
    """
    count, learned.skipped = learned.skipped * mean_frames / (mean_frames + _MEAN_DOUBT), 0
    learned.frames = learned.frames * (1 - count / _LONG) + count
    store(learned.long, load(learned.long) * (1 - count / _LONG) + count * load(selector.latest))
    store(learned.short, load(learned.short) * (1 - count / _SHORT) + count * load(selector.latest))
    posterior, recent = _posterior(curve, learned), weigh_rows(learned.short, curve.basis, 2 * _ANCHORS)
    learned.target = total(posterior * load(curve.candidates))
    changed = learned.frames > 2 * _SHORT and largest(recent) - total(posterior * recent) > _NEW_SPEAKER * _SHORT
    if changed:
        store(learned.long, load(learned.short))
        learned.frames, learned.voiced = _SHORT, min(learned.voiced, 10)
    return bool(changed)


@kernel
def glide(learned: Record) -> None:
    learned.applied += min(max(learned.target - learned.applied, -_GLIDE), _GLIDE)

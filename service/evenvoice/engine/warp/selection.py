"""Choose the speaker's warp in one pass.

Statistics taken at one warp describe the likelihood only near that warp. So they are taken at a few
anchors, where they reduce to the log-likelihood's value and slope, and cubic Hermite curves join
the anchors. The work is in log warp throughout.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import softmax, weigh_rows
from evenvoice.engine.compiled.records import Floats, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, largest, load, store, total
from evenvoice.engine.warp.apply import ANCHORS
from evenvoice.engine.warp.canonical import value_and_slope

_ANCHORS, _POINTS = len(ANCHORS), 64
_CANDIDATES = np.linspace(np.log(ANCHORS[0]), np.log(ANCHORS[-1]), _POINTS)

SPEECH = 0.7
"""A frame moves the warp only if it is at least this likely to be speech."""
_STRIDE = 3
"""Neighbouring frames overlap, so only every third is scored."""
_MEAN_DOUBT = 100
_LONG, _HASTY = 1500, 15
"""Speech frames that the sums remember: as a rule, and while the mean is wrong."""
_SLACK, _PROOF = 1.1, 65.0
"""Recent frames overturn the warp once they prefer another by the second figure, in nats, beyond the first for each."""
_STRONGEST, _PITCH_WEIGHT = 3.0, 30.0
"""The most nats that one frame's spectrum counts for in that, and nats per unit of log pitch and of log warp."""
_TRUSTED, _TRUSTED_PITCH = 0.5, 2.0
"""What is then kept: a share of those frames, which had the wrong mean removed, and frames' worth of the pitch."""
_TEMPER = 0.12
"""Frames of one vowel say much the same thing, so each counts for this share against the prior."""
_PRIOR_MEAN, _PRIOR_SPREAD = 0.03, 0.12
_VOICED = 0.12
_PITCH_SLOPE, _REFERENCE_PERIOD, _PITCH_SPREAD = 0.3, 0.63, 0.05
"""Higher voices come from shorter vocal tracts: log warp is about 0.3 log(pitch / 160 Hz), give or take 0.05."""
_GLIDE = 0.01
"""The most that the applied log warp moves in a frame."""

CURVE = layout(basis=floats(2 * _ANCHORS, _POINTS), candidates=floats(_POINTS), ramp=floats(2 * _ANCHORS))
LEARNED = layout(
    long=floats(2 * _ANCHORS),  # Values at the anchors, then slopes.
    short=floats(2 * _ANCHORS),  # The case for another warp.
    frames=floats(),
    pitch=floats(),  # The mean log of the pitch over the reference's.
    voiced=floats(),
    target=floats(),
    applied=floats(),
    skipped=integers(),
    doubted=floats(),  # The frames in `short`.
)
SELECTOR = layout(latest=floats(2 * _ANCHORS), pitch_gap=floats())


def hermite_basis(knots: Floats, at: Floats) -> Floats:
    """(2 * knots, len(at)): values and then slopes at evenly spaced `knots`, times this, give the curve."""
    spacing = knots[1] - knots[0]
    t = (at - knots[:, None]) / spacing
    near = np.maximum(1 - np.abs(t), 0) ** 2
    return np.concatenate([near * (1 + 2 * np.abs(t)), near * t * spacing])


def prepare(curve: Record) -> None:
    curve.basis, curve.candidates = hermite_basis(np.log(ANCHORS), _CANDIDATES), _CANDIDATES
    curve.ramp = np.append(np.log(ANCHORS), np.ones(_ANCHORS))


@inline
def _posterior(curve: Record, learned: Record) -> Vector:
    """Over the candidates. The pitch gives a prior from the first vowel on, which the spectra soon outweigh."""
    trust = learned.voiced / (learned.voiced + 5)
    mean = _PRIOR_MEAN + trust * (_PITCH_SLOPE * learned.pitch - _PRIOR_MEAN)
    gap = (load(curve.candidates) - mean) * (1 / (_PRIOR_SPREAD + trust * (_PITCH_SPREAD - _PRIOR_SPREAD)))
    return softmax(_TEMPER * weigh_rows(learned.long, curve.basis, 2 * _ANCHORS) - 0.5 * gap * gap)[0]


@kernel
def hear_pitch(learned: Record, selector: Record, voicing: float, period: float) -> None:
    """Take in a speech frame's pitch period, in hops."""
    selector.pitch_gap = 0
    if voicing > _VOICED:
        learned.voiced = min(learned.voiced + 1, _LONG / 2)
        gap = np.log(_REFERENCE_PERIOD / period) - learned.pitch
        learned.pitch += gap / learned.voiced
        selector.pitch_gap = min(max(gap, -0.5), 0.5)


@kernel
def is_due(learned: Record) -> bool:
    """Count a speech frame, and say whether it is one to score."""
    learned.skipped += 1
    return bool(learned.skipped >= _STRIDE)


@kernel
def score_anchors(canonical: Record, warps: Record, subject: Record, scoring: Record, selector: Record) -> None:
    for a in range(_ANCHORS):
        selector.latest[a], selector.latest[_ANCHORS + a] = value_and_slope(canonical, warps, subject, scoring, a)
    mean = selector.latest[:_ANCHORS].mean()
    for a in range(_ANCHORS):  # Only differences matter, and small sums keep their precision.
        selector.latest[a] -= mean


@inline
def _is_overturned(curve: Record, learned: Record, selector: Record, posterior: Vector, count: float) -> bool:
    """Page's test. The short sum starts afresh whenever it makes no case, so old agreement cannot hide a change.

    A change of pitch adds to the case. Without it, a few long vowels look much like another speaker.
    """
    now = weigh_rows(selector.latest, curve.basis, 2 * _ANCHORS)
    weight = count * _STRONGEST / max(largest(now) - total(posterior * now), _STRONGEST)
    evidence = load(selector.latest) + _PITCH_WEIGHT * selector.pitch_gap * load(curve.ramp)
    store(learned.short, load(learned.short) + weight * evidence)
    learned.doubted += count
    recent = weigh_rows(learned.short, curve.basis, 2 * _ANCHORS)
    case = largest(recent) - total(posterior * recent) - _SLACK * learned.doubted
    if case > _PROOF:
        store(learned.long, _TRUSTED * load(learned.short))
        learned.frames, learned.voiced = _TRUSTED * learned.doubted, min(learned.voiced, _TRUSTED_PITCH)
    if not 0 <= case <= _PROOF or learned.doubted > _LONG:
        store(learned.short, 0)
        learned.doubted = 0
    return bool(case > _PROOF)


@kernel
def update(curve: Record, learned: Record, selector: Record, mean_frames: float) -> bool:
    """Add the scored frame to the sums, for itself and those skipped. True if the speaker seems to have changed.

    The frame had a running mean removed, and counts for less while that rests on few `mean_frames`.
    """
    count, learned.skipped = learned.skipped * mean_frames / (mean_frames + _MEAN_DOUBT), 0
    learned.frames = learned.frames * (1 - count / _LONG) + count
    store(learned.long, load(learned.long) * (1 - count / _LONG) + count * load(selector.latest))
    posterior = _posterior(curve, learned)
    learned.target = total(posterior * load(curve.candidates))
    return _is_overturned(curve, learned, selector, posterior, count)


@kernel
def glide(learned: Record) -> None:
    learned.applied += min(max(learned.target - learned.applied, -_GLIDE), _GLIDE)


@inline
def _age(learned: Record, keep: float) -> None:
    store(learned.long, keep * load(learned.long))
    learned.frames, learned.voiced = keep * learned.frames, keep * learned.voiced


@kernel
def keep_at_most(learned: Record, frames: float) -> None:
    _age(learned, min(frames / max(learned.frames, 1.0), 1.0))


@kernel
def forget(learned: Record, frames: float) -> None:
    """Age the sums by `frames` of speech, at the pace for a wrong mean."""
    _age(learned, 1 - frames / _HASTY)

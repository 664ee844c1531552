"""Choose the speaker's warp in one pass.

Statistics taken at one warp describe the likelihood only near that warp. So they are taken at a few
anchors, where they reduce to the log-likelihood's value and slope, and cubic Hermite curves join
the anchors. The work is in log warp throughout.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import softmax, weigh_rows
from evenvoice.engine.compiled.records import Floats, Record, floats, layout, record
from evenvoice.engine.compiled.simd import Vector, largest, load, store, total
from evenvoice.engine.warp.apply import ANCHORS, WarpFrame, Warps
from evenvoice.engine.warp.canonical import value_and_slope

_ANCHORS = len(ANCHORS)
_POINTS = 64  # Candidate warps, at which the curve is read.
_CANDIDATES = np.linspace(np.log(ANCHORS[0]), np.log(ANCHORS[-1]), _POINTS)

SPEECH_THRESHOLD = 0.7  # A frame moves the warp only if it is at least this likely to be speech.
STRIDE = 3  # Neighbouring frames overlap, so only every third is scored.
_HALF_SETTLED_MEAN = 100  # When the running mean has been learned from this many frames, a frame counts for half.
_MEMORY = 1500  # Speech frames that the sums remember.
_MISMATCH_MEMORY = 15  # Speech frames that they remember while the running mean is wrong.
_ACOUSTIC_SCALE = 0.12  # Scales a frame's log-likelihood, since the frames of one vowel say much the same.
_MAX_STEP = 0.01  # The most that the applied log warp moves in a frame.

# The Gaussian prior on the log warp, while no pitch is known.
_PRIOR_MEAN = 0.03
_PRIOR_STD = 0.12
_VOICED = 0.12  # The least periodicity of a frame whose pitch counts.
_PITCH_MEMORY = _MEMORY / 2  # Voiced frames that the mean pitch remembers.
_HALF_SETTLED_PITCH = 5  # After this many voiced frames, half of the prior comes from the pitch.
_REFERENCE_PERIOD = 0.63  # The pitch period, in hops, for which a warp of 1 is expected: 160 Hz.
_PITCH_SLOPE = 0.3  # Log warp for each unit of log pitch. Higher voices come from shorter vocal tracts.
_PITCH_STD = 0.05  # The spread of the log warp about what the pitch predicts.

# Page's test (CUSUM) for a change of speaker.
_CHANGE_THRESHOLD = 65.0  # Nats by which the recent frames must prefer another warp.
_CHANGE_SLACK = 1.1  # Nats that each frame may prefer another warp by, before it adds to the CUSUM.
_MAX_FRAME_NATS = 3.0  # The most that one frame's spectrum counts for.
_PITCH_NATS = 30.0  # A frame's evidence from its pitch, for each unit of log pitch and of log warp.
_MAX_PITCH_GAP = 0.5  # In log pitch. A frame that lies further from the mean pitch may be an octave error.
_KEPT_SHARE = 0.5  # After a change, the recent frames keep this weight, since they had the wrong mean removed.
_KEPT_VOICED = 2.0  # After a change, the former pitch keeps this many frames' weight.

CURVE = layout(basis=floats(2 * _ANCHORS, _POINTS), candidates=floats(_POINTS), line=floats(2 * _ANCHORS))


@record
class WarpStatistics:
    long: Floats = floats(2 * _ANCHORS)  # The summed log-likelihoods at the anchors, and then their slopes.
    short: Floats = floats(2 * _ANCHORS)  # The same sums over the recent frames that prefer another warp.
    frames: float  # The weight of `long`.
    pitch: float  # The mean log of the pitch over the reference's.
    voiced: float  # The weight of `pitch`, in frames.
    target: float  # The posterior mean of the log warp.
    applied: float  # The log warp in use, which follows `target`.
    skipped: int  # Speech frames since the last that was scored.
    short_frames: float  # The weight of `short`.


# The latest frame's log-likelihoods and slopes, and its log pitch less the mean.
SELECTOR = layout(latest=floats(2 * _ANCHORS), pitch_gap=floats())


def hermite_basis(knots: Floats, at: Floats) -> Floats:
    """(2 * knots, len(at)): values and then slopes at evenly spaced `knots`, times this, give the curve."""
    spacing = knots[1] - knots[0]
    t = (at - knots[:, None]) / spacing
    near = np.maximum(1 - np.abs(t), 0) ** 2
    return np.concatenate([near * (1 + 2 * np.abs(t)), near * t * spacing])


def prepare(curve: Record) -> None:
    curve.basis = hermite_basis(np.log(ANCHORS), _CANDIDATES)
    curve.candidates = _CANDIDATES
    curve.line = np.append(np.log(ANCHORS), np.ones(_ANCHORS))  # The values and slopes of the log warp itself.


@inline
def _posterior(curve: Record, learned: WarpStatistics) -> Vector:
    """Each candidate's probability. The pitch gives a prior from the first vowel on, which spectra soon outweigh."""
    trust = learned.voiced / (learned.voiced + _HALF_SETTLED_PITCH)
    mean = _PRIOR_MEAN + trust * (_PITCH_SLOPE * learned.pitch - _PRIOR_MEAN)
    std = _PRIOR_STD + trust * (_PITCH_STD - _PRIOR_STD)
    gap = (load(curve.candidates) - mean) * (1 / std)
    log_likelihoods = weigh_rows(learned.long, curve.basis, 2 * _ANCHORS)
    return softmax(_ACOUSTIC_SCALE * log_likelihoods - 0.5 * gap * gap)[0]


@kernel
def observe_pitch(learned: WarpStatistics, selector: Record, periodicity: float, period: float) -> None:
    """Take in a speech frame's pitch period, in hops."""
    selector.pitch_gap = 0
    if periodicity > _VOICED:
        learned.voiced = min(learned.voiced + 1, _PITCH_MEMORY)
        gap = np.log(_REFERENCE_PERIOD / period) - learned.pitch
        learned.pitch += gap / learned.voiced
        selector.pitch_gap = min(max(gap, -_MAX_PITCH_GAP), _MAX_PITCH_GAP)


@kernel
def score_anchors(canonical: Record, warps: Warps, frame: WarpFrame, latest: Floats) -> None:
    """Set `latest` to the frame's log-likelihoods at the anchors, and then their slopes."""
    for a in range(_ANCHORS):
        latest[a], latest[_ANCHORS + a] = value_and_slope(canonical, warps, frame, a)
    mean = latest[:_ANCHORS].mean()
    for a in range(_ANCHORS):  # Only differences matter, and small sums keep their precision.
        latest[a] -= mean


@inline
def _detect_change(curve: Record, learned: WarpStatistics, selector: Record, posterior: Vector, count: float) -> bool:
    """Page's test. The short sum starts afresh whenever it falls under 0, so old agreement cannot hide a change.

    A change of pitch adds to the sum. Without it, a few long vowels look much like another speaker.
    """
    now = weigh_rows(selector.latest, curve.basis, 2 * _ANCHORS)
    weight = count * _MAX_FRAME_NATS / max(largest(now) - total(posterior * now), _MAX_FRAME_NATS)
    scores = load(selector.latest) + _PITCH_NATS * selector.pitch_gap * load(curve.line)
    store(learned.short, load(learned.short) + weight * scores)
    learned.short_frames += count
    recent = weigh_rows(learned.short, curve.basis, 2 * _ANCHORS)
    cusum = largest(recent) - total(posterior * recent) - _CHANGE_SLACK * learned.short_frames
    if cusum > _CHANGE_THRESHOLD:
        store(learned.long, _KEPT_SHARE * load(learned.short))
        learned.frames = _KEPT_SHARE * learned.short_frames
        learned.voiced = min(learned.voiced, _KEPT_VOICED)
    if not 0 <= cusum <= _CHANGE_THRESHOLD or learned.short_frames > _MEMORY:
        store(learned.short, 0)
        learned.short_frames = 0
    return bool(cusum > _CHANGE_THRESHOLD)


@kernel
def update(curve: Record, learned: WarpStatistics, selector: Record, mean_frames: float) -> bool:
    """Add the scored frame to the sums, for itself and those skipped. True if the speaker seems to have changed.

    The frame had the running mean removed, and counts for less while that has been learned from few `mean_frames`.
    """
    count = learned.skipped * mean_frames / (mean_frames + _HALF_SETTLED_MEAN)
    learned.skipped = 0
    forgetting = 1 - count / _MEMORY
    learned.frames = learned.frames * forgetting + count
    store(learned.long, load(learned.long) * forgetting + count * load(selector.latest))
    posterior = _posterior(curve, learned)
    learned.target = total(posterior * load(curve.candidates))
    return _detect_change(curve, learned, selector, posterior, count)


@kernel
def approach_target(learned: WarpStatistics) -> None:
    learned.applied += min(max(learned.target - learned.applied, -_MAX_STEP), _MAX_STEP)


@inline
def _age(learned: WarpStatistics, forgetting: float) -> None:
    store(learned.long, forgetting * load(learned.long))
    learned.frames = forgetting * learned.frames
    learned.voiced = forgetting * learned.voiced


@kernel
def keep_at_most(learned: WarpStatistics, frames: float) -> None:
    _age(learned, min(frames / max(learned.frames, 1.0), 1.0))


@kernel
def forget(learned: WarpStatistics, frames: float) -> None:
    """Age the sums by `frames` of speech, at the pace for a wrong mean."""
    _age(learned, 1 - frames / _MISMATCH_MEMORY)

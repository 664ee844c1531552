"""Cancel a room's late echoes by weighted linear prediction, the method known as WPE.

In each bin, what earlier frames predict of this one is echo, and is subtracted:

    y[t] = x[t] - sum over j of w[j] x[t - 3 - 2 j]

A gain can only turn speech and echo down together. This is a linear filter, so it distorts nothing, which
is what a neural recognizer minds. A Kalman filter learns `w`, with y's own recent power as the noise of each
observation, so that the moments after a sound count most. Its covariance is kept diagonal. That does as
well as the full one, and the work grows with the taps and not with their square.
"""

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip
from evenvoice.engine.compiled.records import Floats, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, join, load, maximum, minimum, rint, segment, store, store_row, total

TAPS, BINS = 16, 128
"""A third of a second, in the lower half of the spectrum. More of either gains little."""
_DELAY, _SPACING = 3, 2
"""Frames. Speech itself is predictable over less than the first."""
_FRAMES = _DELAY + _SPACING * TAPS - 1
_PRIOR, _DECAY = 0.02, 0.85
"""The variance of the first tap before anything is heard, and the share of it that each next tap has."""
_PRIOR_SUM = _PRIOR * (1 - _DECAY**TAPS) / (1 - _DECAY)
_FLOOR = 0.02
"""A frame's power counts as at least this share of the past's."""
_CAUTION, _WORTH = 1.3, 0.6
"""The taps are not as independent as a diagonal covariance takes them to be, so each frame counts for less."""
SUREST = 1500.0
"""Of `certainty`. The filter then follows a talker who moves in ten to thirty seconds of speech."""
_BENEFIT_STEPS, _USELESS, _USEFUL = 75, 0.004, 0.018
"""The prediction is used in proportion as it has lately lowered the frames, between these two mean contrasts."""
_HARMFUL, _DOUBTING, _UNSURE = -0.02, 0.6, 350.0
"""Below that benefit the filter is for another room, and certainty falls at that rate times the gap, down to that.
With less, the filter's own jitter would look like harm, and keep it unsure for ever."""
STEPS, LARGEST = 100, 127
"""Between utterances a tap is a whole number of steps, so that a state holds it in a byte."""

LEARNED = layout(taps=floats(2 * TAPS, BINS), certainty=floats(BINS), benefit=floats())
"""The real parts of the taps, then the imaginary ones."""
HISTORY = layout(
    real=floats(_FRAMES, BINS),
    imag=floats(_FRAMES, BINS),
    doubts=floats(TAPS, BINS),
    power=floats(BINS),
    newest=integers(),
)


@inline
def _past(history: Record, tap: int) -> tuple[Vector, Vector]:
    row = (history.newest + _FRAMES - _DELAY - _SPACING * tap) % _FRAMES
    return load(history.real, row), load(history.imag, row)


@inline
def _learn(learned: Record, history: Record, x: Vector, ix: Vector, y: Vector, iy: Vector) -> None:
    past_power, doubt, prior = 0 * x, 0 * x, _PRIOR
    for tap in range(TAPS):
        a, ia = _past(history, tap)
        store_row(history.doubts, tap, prior / (1 + prior * load(learned.certainty)))
        past_power += prior * (1 / _PRIOR_SUM) * (a * a + ia * ia)
        doubt += load(history.doubts, tap) * (a * a + ia * ia)
        prior *= _DECAY
    before, after, floor = x * x + ix * ix, y * y + iy * iy, _FLOOR * past_power + 1e-14
    weight = 1 / (_CAUTION * (load(history.power) + floor) + doubt)
    for tap in range(TAPS):
        (a, ia), step = _past(history, tap), load(history.doubts, tap) * weight
        store_row(learned.taps, tap, load(learned.taps, tap) + step * (a * y + ia * iy))
        store_row(learned.taps, TAPS + tap, load(learned.taps, TAPS + tap) + step * (a * iy - ia * y))
    contrast = total((before - after) / (before + after + floor)) / BINS
    learned.benefit += (contrast - learned.benefit) / _BENEFIT_STEPS
    lost = _DOUBTING * max(_HARMFUL - learned.benefit, 0.0) * maximum(load(learned.certainty) - _UNSURE, 0)
    store(learned.certainty, minimum(load(learned.certainty) - lost + _WORTH * past_power * weight, SUREST))


@kernel
def cancel(learned: Record, history: Record, real: Floats, imag: Floats) -> None:
    """Take the echo out of a spectrum, in place. Frames overlap, so only every second one is learned from."""
    history.newest = (history.newest + 1) % _FRAMES
    x, ix = segment(real, 0, BINS), segment(imag, 0, BINS)
    store_row(history.real, history.newest, x)
    store_row(history.imag, history.newest, ix)
    y, iy = x, ix
    for tap in range(TAPS):
        (a, ia), w, iw = _past(history, tap), load(learned.taps, tap), load(learned.taps, TAPS + tap)
        y, iy = y - w * a + iw * ia, iy - w * ia - iw * a
    store(history.power, 0.5 * (load(history.power) + y * y + iy * iy + 1e-14))
    if history.newest % 2:
        _learn(learned, history, x, ix, y, iy)
    trust = min(max((learned.benefit - _USELESS) / (_USEFUL - _USELESS), 0.0), 1.0)
    store(real, join(x + trust * (y - x), segment(real, BINS, BINS)))
    store(imag, join(ix + trust * (iy - ix), segment(imag, BINS, BINS)))


@kernel
def end_utterance(learned: Record, history: Record) -> None:
    for row in range(2 * TAPS):
        store_row(learned.taps, row, clip(rint(STEPS * load(learned.taps, row)), -LARGEST, LARGEST) / STEPS)
    store(learned.certainty, rint(load(learned.certainty)))
    for row in range(_FRAMES):
        store_row(history.real, row, 0)
        store_row(history.imag, row, 0)
    store(history.power, 0)
    history.newest = 0

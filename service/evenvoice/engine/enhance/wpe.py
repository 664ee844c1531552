"""Dereverberation by weighted prediction error, or WPE (Nakatani et al., 2010), learned online.

In each bin, what earlier frames predict of this one is late reverberation, and is subtracted:

    y[t] = x[t] - sum over j of taps[j] x[t - delay - j]

A gain can only turn speech and reverberation down together. This is a linear filter, so it does not distort the
speech, which matters to a neural recognizer. A Kalman filter learns the taps. The noise of each observation is y's own
recent power, so the moments after a sound count most. The filter's covariance is kept diagonal, so the work grows with
the number of taps and not with its square.
"""

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, ramp
from evenvoice.engine.compiled.records import Floats, Record, floats, integers, layout, scratch
from evenvoice.engine.compiled.simd import Vector, join, load, maximum, minimum, rint, segment, store, store_row, total

TAPS = 32  # One for each frame. They span a third of a second, which holds most of what can be predicted.
BINS = 128  # The lower half of the spectrum: up to 4 kHz at 16 kHz, and up to 2 kHz on the telephone preset.
_DELAY = 3  # Frames. Speech itself is predictable over less.
_FRAMES = _DELAY + TAPS  # Frames of history.
_PRIOR_VARIANCE = 0.02  # The first tap's variance, before anything is heard.
_PRIOR_DECAY = 0.89  # Each tap's prior variance is this share of the one before.
_PRIOR_SUM = _PRIOR_VARIANCE * (1 - _PRIOR_DECAY**TAPS) / (1 - _PRIOR_DECAY)
_POWER_FLOOR = 0.02  # A frame's power counts as at least this share of the past frames'.
_EPSILON = 1e-14  # A power that guards against division by 0.
# The taps are less independent than a diagonal covariance takes them to be. These two make up for that.
_NOISE_INFLATION = 2.2  # Multiplies the noise of an observation.
_PRECISION_GAIN = 0.35  # Multiplies what an observation adds to the precision.
# A precision is one over a tap's variance. Under this cap, the filter follows a moved talker in 10 to 30 s of speech.
MAX_PRECISION = 1500.0

# The benefit is the recent mean of (before - after) / (before + after), in power.
_BENEFIT_MEMORY = 150  # Frames.
_BENEFIT_RANGE = (0.008, 0.026)  # The prediction comes into use between these, so dry speech passes unchanged.
_MISMATCH_THRESHOLD = -0.02  # A filter with less benefit was learned in another room, and is unlearned.
_UNLEARNING_RATE = 0.3  # Share of the precision lost in a frame, per unit below that threshold.
_MIN_PRECISION = 350.0  # With less, the filter's own jitter would look like a mismatch.

STORED_STEPS = 100  # Between utterances a tap is rounded to this many steps a unit, so that a state holds it in a byte.
MAX_STORED = 127  # The most steps that the byte holds.

# The rows of `taps` are the real parts, and then the imaginary ones.
LEARNED = layout(taps=floats(2 * TAPS, BINS), precision=floats(BINS), benefit=floats())
HISTORY = layout(
    real=floats(_FRAMES, BINS),
    imag=floats(_FRAMES, BINS),
    power=floats(BINS),  # The output's power, with a forgetting factor of 0.5.
    newest=integers(),
)
_UPDATE = layout(variances=floats(TAPS, BINS))


@inline
def _past(history: Record, tap: int) -> tuple[Vector, Vector]:
    """The real and imaginary parts of the frame that a tap multiplies. Below, a leading `i` marks an imaginary part."""
    row = (history.newest + _FRAMES - _DELAY - tap) % _FRAMES
    return load(history.real, row), load(history.imag, row)


@inline
def _update_taps(learned: Record, history: Record, x: Vector, ix: Vector, y: Vector, iy: Vector) -> None:
    """One Kalman update, from the frame `x` and its prediction error `y`."""
    variances = scratch(_UPDATE).variances
    past_power = 0 * x
    prediction_variance = 0 * x
    prior = _PRIOR_VARIANCE
    for tap in range(TAPS):
        a, ia = _past(history, tap)
        store_row(variances, tap, prior / (1 + prior * load(learned.precision)))
        past_power += prior * (1 / _PRIOR_SUM) * (a * a + ia * ia)
        prediction_variance += load(variances, tap) * (a * a + ia * ia)
        prior *= _PRIOR_DECAY
    before = x * x + ix * ix
    after = y * y + iy * iy
    floor = _POWER_FLOOR * past_power + _EPSILON
    inverse_power = 1 / (_NOISE_INFLATION * (load(history.power) + floor) + prediction_variance)
    for tap in range(TAPS):
        a, ia = _past(history, tap)
        step = load(variances, tap) * inverse_power
        store_row(learned.taps, tap, load(learned.taps, tap) + step * (a * y + ia * iy))
        store_row(learned.taps, TAPS + tap, load(learned.taps, TAPS + tap) + step * (a * iy - ia * y))
    benefit = total((before - after) / (before + after + floor)) / BINS
    learned.benefit += (benefit - learned.benefit) / _BENEFIT_MEMORY
    precision = load(learned.precision)
    mismatch = max(_MISMATCH_THRESHOLD - learned.benefit, 0.0)
    lost = _UNLEARNING_RATE * mismatch * maximum(precision - _MIN_PRECISION, 0)
    store(learned.precision, minimum(precision - lost + _PRECISION_GAIN * past_power * inverse_power, MAX_PRECISION))


@kernel
def dereverberate(learned: Record, history: Record, real: Floats, imag: Floats) -> None:
    """Change a frame's spectrum in place."""
    history.newest = (history.newest + 1) % _FRAMES
    x, ix = segment(real, 0, BINS), segment(imag, 0, BINS)
    store_row(history.real, history.newest, x)
    store_row(history.imag, history.newest, ix)
    y, iy = x, ix
    for tap in range(TAPS):
        a, ia = _past(history, tap)
        w, iw = load(learned.taps, tap), load(learned.taps, TAPS + tap)
        y, iy = y - w * a + iw * ia, iy - w * ia - iw * a
    store(history.power, 0.5 * (load(history.power) + y * y + iy * iy + _EPSILON))
    _update_taps(learned, history, x, ix, y, iy)
    share = ramp(learned.benefit, _BENEFIT_RANGE)
    store(real, join(x + share * (y - x), segment(real, BINS, BINS)))
    store(imag, join(ix + share * (iy - ix), segment(imag, BINS, BINS)))


@kernel
def end_utterance(learned: Record) -> None:
    for row in range(2 * TAPS):
        steps = clip(rint(STORED_STEPS * load(learned.taps, row)), -MAX_STORED, MAX_STORED)
        store_row(learned.taps, row, steps / STORED_STEPS)
    store(learned.precision, rint(load(learned.precision)))

"""Running estimates of the noise mean, the noise variance and the channel.

Every `STEP` frames they take one Gauss-Newton step up the likelihood of the noisy GMM, and the GMM
is linearized afresh. A frame teaches the noise in those bands that the noise dominates, so learning
goes on during speech and needs no VAD. Such steps can settle on a wrong explanation after a sudden
change, so running minima (minimum statistics) bound the noise, and a running peak bounds the channel.
"""

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import clip, exp
from evenvoice.engine.compiled.records import BANDS, COMPONENTS, Floats, floats, record
from evenvoice.engine.compiled.simd import load, maximum, minimum, store, store_row, total
from evenvoice.engine.noise import vts
from evenvoice.engine.units import from_db

STEP = 8  # Frames between steps. Linearizing takes nearly all of the exp and log calls, so it is done seldom.
# Forgetting factors: the share of the Fisher information that a step keeps.
_NOISE_FORGETTING = 1 - STEP / 40  # A memory of 0.4 s.
_CHANNEL_FORGETTING = 1 - STEP / 1200  # A memory of 12 s.
# Priors damp each step. Each is in frames' worth of information.
_NOISE_PRIOR = 2.0
_VARIANCE_PRIOR = 20.0
_LEVEL_PRIOR = 2.0  # The channel's level is far less sure than its shape.
_SHAPE_PRIOR = 25.0
_FIRST_VARIANCE = 0.4  # The noise's variance before any is learned, in log power squared.
_VARIANCE_RANGE = (0.05, 2.0)
_MIN_INFORMATION = 1e-6  # Keeps a long decay from reaching subnormal numbers, which are slow.

_SMOOTHING = 0.3  # The newest frame's share in the smoothed spectrum whose minima are kept.
# A minimum is kept for each of this many spans. Together they hold a gap in speech, and yet soon follow a rise.
_MINIMA = 4
_STEPS_PER_MINIMUM = 4  # A span is 0.32 s.
_NOISE_OVER_MINIMUM = (from_db(0.43), from_db(8.25))  # The noise is kept this far over the lowest of the minima.
_DISCOUNT = 10.0  # When a bound moves the noise by 1 in log power, its information is divided by about this.
# The loudest recent frame lies this far over the channel, the mean of speech.
_PEAK_RANGE = (from_db(4.34), from_db(16.5))
_PEAK_DECAY = from_db(0.13)  # The peak falls by this in each audible frame. A pause leaves it alone.
_AUDIBLE = from_db(6.5)  # A frame is audible if it lies this far over the noise.

_RECENT_NOISE_RATES = (0.005, 0.02)  # The shares of a fall and of a rise that the recent level follows in a frame.
_GAIN_DROP = from_db(10)  # If the noise suddenly falls by this much, the input's gain may have been turned down.
_FALLING = _GAIN_DROP / 4  # The noise counts as falling while it is this far under its recent level.
_DROP_HANGOVER = 40  # Frames for which such a drop is followed, since the noise's estimate takes a few steps to fall.


@record
class Noise:
    noise: Floats = floats(BANDS)
    noise_variance: Floats = floats(BANDS)
    channel: Floats = floats(BANDS)
    noise_information: Floats = floats(BANDS)
    variance_information: Floats = floats(BANDS)
    channel_information: Floats = floats(BANDS)
    smoothed: Floats = floats(BANDS)  # The log energies whose minima are kept.
    minima: Floats = floats(_MINIMA, BANDS)  # The first row is the span in progress.
    peak: float  # The loudest recent frame's level over the channel.
    steps: int  # Steps taken in the span in progress.
    started: bool


@record
class Tracker:
    noisy: vts.NoisyModel
    frames: Floats = floats(STEP, BANDS)  # The log energies since the last step.
    posteriors: Floats = floats(STEP, COMPONENTS)
    count: int  # Rows in use, of `frames` and of `posteriors`.
    gain: Floats = floats(BANDS)
    speech: float  # The GMM's probability that the latest frame is speech.
    recent_noise: float  # The noise's recent level, averaged over the bands.
    is_falling: bool  # Whether the noise is well under `recent_noise`.
    hangover: int  # Frames for which a drop in the input's gain is still followed.
    gradients: Floats = floats(3, BANDS)  # A row for each of `_NOISE`, `_VARIANCE` and `_CHANNEL`.
    curvatures: Floats = floats(3, BANDS)


_NOISE, _VARIANCE, _CHANNEL = range(3)


@kernel
def start(clean: vts.CleanModel, learned: Noise, y: Floats, usual_channel: Floats) -> None:
    """Guess from the first frame that it is noise, with speech to come at the same level.

    If it is speech, the minima bring the noise down at the first gap.
    """
    store(learned.noise, load(y))
    store(learned.smoothed, load(y))
    for span in range(_MINIMA):
        store_row(learned.minima, span, load(y) - _NOISE_OVER_MINIMUM[0])
    store(learned.noise_variance, _FIRST_VARIANCE)
    level = total(load(y) - load(usual_channel)) / clean.bands
    for b in range(clean.bands):
        learned.channel[b] = usual_channel[b] + level
    learned.peak = _PEAK_RANGE[0]
    learned.started = True


@kernel
def _noise_level(clean: vts.CleanModel, learned: Noise) -> float:
    return float(total(load(clean.used) * load(learned.noise)) / clean.bands)


@kernel
def follow_gain(clean: vts.CleanModel, learned: Noise, tracker: Tracker, is_noisy: bool) -> bool:
    """Follow a drop in the input's gain: lower the channel as the noise has fallen. True if the channel was moved.

    In noise few frames are audible enough to bring the channel down, and a talker far under it would not be heard for
    many seconds. If it was only the noise that stopped, the next word's peak brings the channel back.
    """
    change = _noise_level(clean, learned) - tracker.recent_noise
    tracker.is_falling = change < -_FALLING
    tracker.hangover = _DROP_HANGOVER if change < -_GAIN_DROP else max(tracker.hangover - 1, 0)
    if not (tracker.hangover and tracker.is_falling):
        tracker.recent_noise += _RECENT_NOISE_RATES[int(change > 0)] * change
        return False
    tracker.recent_noise += change
    if is_noisy:
        store(learned.channel, load(clean.used) * (load(learned.channel) + change))
        store(learned.channel_information, load(learned.channel_information) * (1 / (1 - change)) + _MIN_INFORMATION)
    return is_noisy


@kernel
def begin_utterance(clean: vts.CleanModel, learned: Noise, tracker: Tracker) -> None:
    store(tracker.noisy.posteriors, exp(load(clean.log_weights)))
    tracker.count = 0
    tracker.recent_noise = _noise_level(clean, learned)
    vts.linearize(clean, tracker.noisy, learned.channel, learned.noise, learned.noise_variance)


@kernel
def _gather_statistics(clean: vts.CleanModel, learned: Noise, tracker: Tracker) -> None:
    """Sum the log-likelihood's gradients and curvatures over the frames since the last step.

    Those of the noise are scaled by its variance, so that a frame of noise alone counts as 1.
    """
    noisy = tracker.noisy
    speech = load(clean.speech)
    counts = 0 * speech
    for t in range(tracker.count):
        counts += load(tracker.posteriors, t)
    for b in range(clean.bands):
        first, second = 0 * counts, 0 * counts
        for t in range(tracker.count):
            gap = tracker.frames[t, b] - load(noisy.means, b)
            first += load(tracker.posteriors, t) * gap
            second += load(tracker.posteriors, t) * gap * gap
        slope = load(noisy.slopes, b)
        precision = load(noisy.precisions, b)
        pull = (1 - slope) * precision * learned.noise_variance[b]
        share = (1 - slope) * pull  # The noise's share of the noisy speech's variance.
        tracker.gradients[_NOISE, b] = total(pull * first)
        tracker.curvatures[_NOISE, b] = total(share * counts)
        tracker.gradients[_VARIANCE, b] = total(share * (second * precision - counts))
        tracker.curvatures[_VARIANCE, b] = total(share * share * counts)
        tracker.gradients[_CHANNEL, b] = total(speech * slope * precision * first)
        tracker.curvatures[_CHANNEL, b] = total(speech * slope * slope * precision * counts)


@kernel
def _step_noise(learned: Noise, tracker: Tracker, used: Floats) -> None:
    information = _NOISE_FORGETTING * load(learned.noise_information) + load(tracker.curvatures, _NOISE)
    noise = load(learned.noise) + load(tracker.gradients, _NOISE) / (information + _NOISE_PRIOR)
    lowest = load(learned.minima, 0)
    for span in range(1, _MINIMA):
        lowest = minimum(lowest, load(learned.minima, span))
    bounded = clip(noise, lowest + _NOISE_OVER_MINIMUM[0], lowest + _NOISE_OVER_MINIMUM[1])
    surprise = total(maximum(bounded - noise, noise - bounded) * load(used)) / total(load(used))
    store(learned.noise, bounded)
    # If a bound had to move the noise, the old information is stale.
    store(learned.noise_information, information * (1 / (1 + _DISCOUNT * surprise)) + _MIN_INFORMATION)

    information = _NOISE_FORGETTING * load(learned.variance_information) + load(tracker.curvatures, _VARIANCE)
    store(learned.variance_information, information + _MIN_INFORMATION)
    growth = 1 + load(tracker.gradients, _VARIANCE) / (information + _VARIANCE_PRIOR)
    store(learned.noise_variance, clip(load(learned.noise_variance) * growth, _VARIANCE_RANGE[0], _VARIANCE_RANGE[1]))

    learned.steps += 1
    if learned.steps >= _STEPS_PER_MINIMUM:
        learned.steps = 0
        for span in range(_MINIMA - 1, 0, -1):
            store_row(learned.minima, span, load(learned.minima, span - 1))
        store_row(learned.minima, 0, load(learned.smoothed))


@kernel
def _step_channel(clean: vts.CleanModel, learned: Noise, tracker: Tracker) -> None:
    """Move all bands together first, so that those hidden by noise follow the rest, and then each alone."""
    gradient = load(tracker.gradients, _CHANNEL)
    curvature = load(tracker.curvatures, _CHANNEL)
    information = _CHANNEL_FORGETTING * load(learned.channel_information) + curvature
    level = total(gradient) / (total(information) + _LEVEL_PRIOR * clean.bands)
    shape = (gradient - level * curvature) / (information + _SHAPE_PRIOR)
    peak = learned.peak - level
    learned.peak = min(max(peak, _PEAK_RANGE[0]), _PEAK_RANGE[1])
    jump = peak - learned.peak
    store(learned.channel, load(clean.used) * (load(learned.channel) + level + shape + jump))
    store(learned.channel_information, information * (1 / (1 + abs(jump))) + _MIN_INFORMATION)


@kernel
def step(clean: vts.CleanModel, learned: Noise, tracker: Tracker) -> None:
    """Learn from the frames since the last step, and linearize about the new estimates."""
    if tracker.count:
        _gather_statistics(clean, learned, tracker)
        _step_noise(learned, tracker, clean.used)
        _step_channel(clean, learned, tracker)
        vts.linearize(clean, tracker.noisy, learned.channel, learned.noise, learned.noise_variance)
        tracker.count = 0


@kernel
def observe(clean: vts.CleanModel, learned: Noise, tracker: Tracker, y: Floats) -> None:
    """Take in one frame, and set `tracker.gain` and `tracker.speech` for it."""
    if tracker.count == STEP:
        step(clean, learned, tracker)
    vts.filter_posteriors(clean, tracker.noisy, y)
    vts.filtered_gain(clean, tracker.noisy, tracker.gain)
    tracker.speech = total(load(tracker.noisy.posteriors) * load(clean.speech))
    store_row(tracker.frames, tracker.count, load(y))
    store_row(tracker.posteriors, tracker.count, load(tracker.noisy.posteriors))
    tracker.count += 1

    smoothed = load(learned.smoothed) + _SMOOTHING * (load(y) - load(learned.smoothed))
    store(learned.smoothed, smoothed)
    store_row(learned.minima, 0, minimum(load(learned.minima, 0), smoothed))
    average = load(clean.used) * (1 / clean.bands)
    if total(average * (load(y) - load(learned.noise))) > _AUDIBLE:
        level = total(average * (load(y) + load(tracker.gain) - load(learned.channel)))
        learned.peak = max(learned.peak - _PEAK_DECAY, level)

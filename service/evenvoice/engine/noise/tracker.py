"""Running estimates of the noise mean, the noise variance and the channel.

Every `STEP` frames they take one Gauss-Newton step up the likelihood of the noisy GMM, and the GMM
is linearized afresh. A frame teaches the noise in those bands that the noise dominates, so learning
goes on during speech and needs no voice detector. Such steps can settle on a wrong explanation
after a sudden change, so running minima bound the noise and running peaks bound the channel.
Levels are in nepers of power: 1 is 4.34 dB.
"""

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import clip, exp
from evenvoice.engine.compiled.records import BANDS, COMPONENTS, Floats, Record, floats, integers, layout
from evenvoice.engine.compiled.simd import load, maximum, minimum, store, store_row, total
from evenvoice.engine.noise import vts

STEP = 8
"""Frames between steps. Linearizing takes nearly all of the exp and log calls, so it is done this seldom."""
_NOISE_MEMORY = 1 - STEP / 40
"""What is kept of old evidence at each step: about 0.4 s of it for the noise, and 12 s for the channel."""
_CHANNEL_MEMORY = 1 - STEP / 1200
_NOISE_PRIOR, _VARIANCE_PRIOR, _LEVEL_PRIOR, _SHAPE_PRIOR = 2.0, 20.0, 2.0, 25.0
"""Frames' worth of doubt that damps each step. The channel's level is far less sure than its shape."""
_FIRST_VARIANCE, _VARIANCE_RANGE = 0.4, (0.05, 2.0)

_SMOOTHING = 0.3
"""The newest frame's share in the smoothed spectrum whose minima are kept."""
_MINIMA, _STEPS_PER_MINIMUM = 4, 4
"""Minima over four spans of 0.32 s: long enough to hold a gap in speech, short enough to follow a rise."""
_NOISE_OVER_MINIMUM = (0.1, 1.9)
_STALE = 10.0
"""When a bound moves the noise by one neper, its evidence is divided by about this."""
_PEAK_RANGE = (1.0, 3.8)
"""How far the loudest recent frame may lie above the channel, which is the mean of speech."""
_PEAK_DECAY, _AUDIBLE = 0.03, 1.5
"""The peak falls this much per frame, but only in frames this far above the noise: a pause leaves it alone."""

LEARNED = layout(
    noise=floats(BANDS),
    noise_variance=floats(BANDS),
    channel=floats(BANDS),
    noise_evidence=floats(BANDS),
    variance_evidence=floats(BANDS),
    channel_evidence=floats(BANDS),
    smoothed=floats(BANDS),
    minima=floats(_MINIMA, BANDS),  # The first row is the span in progress.
    peak=floats(),
    steps=integers(),  # Into the span in progress.
    started=integers(),
)
TRACKER = layout(
    noisy=vts.NOISY,
    frames=floats(STEP, BANDS),
    posteriors=floats(STEP, COMPONENTS),
    count=integers(),
    gain=floats(BANDS),
    speech=floats(),
    gradients=floats(3, BANDS),
    curvatures=floats(3, BANDS),
)
_NOISE, _VARIANCE, _CHANNEL = range(3)


@kernel
def start(clean: Record, learned: Record, y: Floats, usual_channel: Floats) -> None:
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
    learned.peak, learned.started = _PEAK_RANGE[0], 1


@kernel
def begin_utterance(clean: Record, learned: Record, tracker: Record) -> None:
    store(tracker.noisy.posteriors, exp(load(clean.log_weights)))
    tracker.count = 0
    vts.linearize(clean, tracker.noisy, learned.channel, learned.noise, learned.noise_variance)


@kernel
def gather_evidence(clean: Record, learned: Record, tracker: Record) -> None:
    """Sum the log-likelihood's gradients and curvatures over the frames since the last step.

    Those of the noise are scaled by its variance, so that a frame of noise alone counts as 1.
    """
    noisy, speech = tracker.noisy, load(clean.speech)
    counts = 0 * speech
    for t in range(tracker.count):
        counts += load(tracker.posteriors, t)
    for b in range(clean.bands):
        first, second = 0 * counts, 0 * counts
        for t in range(tracker.count):
            gap = tracker.frames[t, b] - load(noisy.means, b)
            first += load(tracker.posteriors, t) * gap
            second += load(tracker.posteriors, t) * gap * gap
        slope, precision = load(noisy.slopes, b), load(noisy.precisions, b)
        pull = (1 - slope) * precision * learned.noise_variance[b]
        share = (1 - slope) * pull  # Of the noisy variance that is the noise's.
        tracker.gradients[_NOISE, b] = total(pull * first)
        tracker.curvatures[_NOISE, b] = total(share * counts)
        tracker.gradients[_VARIANCE, b] = total(share * (second * precision - counts))
        tracker.curvatures[_VARIANCE, b] = total(share * share * counts)
        tracker.gradients[_CHANNEL, b] = total(speech * slope * precision * first)
        tracker.curvatures[_CHANNEL, b] = total(speech * slope * slope * precision * counts)


@kernel
def _step_noise(learned: Record, tracker: Record, used: Floats) -> None:
    evidence = _NOISE_MEMORY * load(learned.noise_evidence) + load(tracker.curvatures, _NOISE)
    noise = load(learned.noise) + load(tracker.gradients, _NOISE) / (evidence + _NOISE_PRIOR)
    lowest = load(learned.minima, 0)
    for span in range(1, _MINIMA):
        lowest = minimum(lowest, load(learned.minima, span))
    bounded = clip(noise, lowest + _NOISE_OVER_MINIMUM[0], lowest + _NOISE_OVER_MINIMUM[1])
    surprise = total(maximum(bounded - noise, noise - bounded) * load(used)) / total(load(used))
    store(learned.noise, bounded)
    # A bound that bites shows the old evidence to be stale. The constant keeps a long decay from going subnormal.
    store(learned.noise_evidence, evidence * (1 / (1 + _STALE * surprise)) + 1e-6)

    evidence = _NOISE_MEMORY * load(learned.variance_evidence) + load(tracker.curvatures, _VARIANCE)
    store(learned.variance_evidence, evidence + 1e-6)
    growth = 1 + load(tracker.gradients, _VARIANCE) / (evidence + _VARIANCE_PRIOR)
    store(learned.noise_variance, clip(load(learned.noise_variance) * growth, _VARIANCE_RANGE[0], _VARIANCE_RANGE[1]))

    learned.steps += 1
    if learned.steps >= _STEPS_PER_MINIMUM:
        learned.steps = 0
        for span in range(_MINIMA - 1, 0, -1):
            store_row(learned.minima, span, load(learned.minima, span - 1))
        store_row(learned.minima, 0, load(learned.smoothed))


@kernel
def _step_channel(clean: Record, learned: Record, tracker: Record) -> None:
    """Move all bands together first, so that those hidden by noise follow the rest, and then each alone."""
    gradient, curvature = load(tracker.gradients, _CHANNEL), load(tracker.curvatures, _CHANNEL)
    evidence = _CHANNEL_MEMORY * load(learned.channel_evidence) + curvature
    level = total(gradient) / (total(evidence) + _LEVEL_PRIOR * clean.bands)
    shape = (gradient - level * curvature) / (evidence + _SHAPE_PRIOR)
    peak = learned.peak - level
    learned.peak = min(max(peak, _PEAK_RANGE[0]), _PEAK_RANGE[1])
    jump = peak - learned.peak
    store(learned.channel, load(learned.channel) + level + shape + jump)
    store(learned.channel_evidence, evidence * (1 / (1 + abs(jump))) + 1e-6)


@kernel
def step(clean: Record, learned: Record, tracker: Record) -> None:
    """Learn from the frames since the last step, and linearize about the new estimates."""
    if tracker.count:
        gather_evidence(clean, learned, tracker)
        _step_noise(learned, tracker, clean.used)
        _step_channel(clean, learned, tracker)
        vts.linearize(clean, tracker.noisy, learned.channel, learned.noise, learned.noise_variance)
        tracker.count = 0


@kernel
def observe(clean: Record, learned: Record, tracker: Record, y: Floats) -> None:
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

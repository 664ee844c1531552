"""Add one frame to the sources' SCMs: its noise to the noise's, and its speech to the places' and the newcomer's.

A `mask` is the share of each bin's amplitude that is speech. A place forgets only while it speaks.
"""

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import exp, log
from evenvoice.engine.compiled.records import Floats, floats, record, scratch
from evenvoice.engine.compiled.simd import load, maximum, minimum, store
from evenvoice.engine.front.places import covariance
from evenvoice.engine.front.places.averages import loudness
from evenvoice.engine.front.places.mixture import Fit, weighted_likelihood
from evenvoice.engine.front.places.sources import FIRST_PLACE, NEWCOMER, NOISE, SOURCES, Source, Sources
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.units import from_db

_NOISE_KNEE = 3.0  # A bin of noise counts by its power, up to about 5 dB over its level.
# A bin counts as noise by the share of its power that is not speech, raised to this. The beam cancels any speech that
# gets into the noise's SCM, so only a bin that is almost wholly noise may count.
_NOISE_EXPONENT = 300.0
_LEAST_NOISE = 1e-3  # Every bin counts as this much of a frame of noise.
_MOST_REMOVED = from_db(6.5)  # A bin that has lost more to the AEC holds mostly comfort noise, and counts less.
_NOISE_FORGETTING = 0.994  # The noise's forgetting factor in each hop, for a memory of 2.7 s.
_LEAST_NOISE_FRAMES = 10.0  # These are never forgotten, or unbroken speech would take the noise's place.

_SPEECH_KNEE = 30.0  # A bin of speech counts by its power, up to about 15 dB over its level.
_SPEECH_EXPONENT = 8.0  # A bin counts as speech by its mask, raised to this.
_SPEECH_SCALE = 5.0  # With this factor, a usual bin of speech counts as about one frame.
_PLACE_FRAMES = 250.0  # A place's memory, in frames of its own speech: 4 s.
_NEWCOMER_FRAMES = 8.0  # The newcomer's memory, in frames of anyone's speech.
_NEWCOMER_PRIOR = 0.4  # The prior that a bin is the newcomer's to learn from. With more, it copies a known place.
# A place learns only with this share of the places' recent weight. A silent one would drift towards the others'
# reverberation.
_LEAST_SHARE = 0.4


@record
class _Work:
    speech: Floats = floats(BINS)  # What each bin adds to the sums of a source that it wholly belongs to.
    of_places: Floats = floats(BINS)  # The places' part of the mixture's density.
    own: Floats = floats(BINS)  # What each bin adds to the sums of the source at hand.


@kernel
def update_noise(sources: Sources, fit: Fit, mask: Floats, removed: Floats, microphones: int) -> None:
    """The noise's SCM is a running mean. `removed` is the log power that the AEC and WPE took out of each bin."""
    noise = sources.each[NOISE]
    noise_share = maximum(1 - load(mask) * load(mask), 1e-9)
    weight = exp(_NOISE_EXPONENT * log(noise_share)) + _LEAST_NOISE
    weight *= exp(minimum(_MOST_REMOVED - load(removed), 0))
    frames = load(sources.noise_frames)
    kept_frames = maximum(_NOISE_FORGETTING * frames, minimum(frames, _LEAST_NOISE_FRAMES))
    store(sources.noise_frames, kept_frames + weight)
    step = weight / load(sources.noise_frames)
    scale = step * loudness(fit.power, sources.level, _NOISE_KNEE)
    covariance.accumulate(noise.sums, 1 - step, fit.direction, scale, microphones)
    noise.is_stale = True


@kernel
def update_speech(sources: Sources, fit: Fit, mask: Floats, frames: float, microphones: int) -> None:
    """The frame has been fitted with every source, and counts as so many `frames` of speech, at most 1.

    The places that speak take each bin by their posteriors, with the noise left out. The newcomer takes it as far as
    the noise or the newcomer itself explains it better than the places do.
    """
    work = scratch(_Work)
    is_speech = exp(_SPEECH_EXPONENT * log(load(mask) + 1e-9))
    store(work.speech, _SPEECH_SCALE * loudness(fit.power, sources.level, _SPEECH_KNEE) * is_speech)
    store(work.of_places, 0)
    places_weight = 1e-9
    recent_weight = 1e-9
    for k in range(FIRST_PLACE, SOURCES):
        if fit.is_used[k]:
            store(work.of_places, load(work.of_places) + weighted_likelihood(fit, k))
            places_weight += fit.mixture_weights[k]
            recent_weight += sources.each[k].recent_weight
    for k in range(FIRST_PLACE, SOURCES):
        place = sources.each[k]
        if fit.is_used[k] and place.recent_weight >= _LEAST_SHARE * recent_weight:
            of_speech = load(work.of_places) + weighted_likelihood(fit, NEWCOMER)
            own_frames = frames * place.recent_weight / recent_weight
            store(work.own, load(work.speech) * fit.mixture_weights[k] * load(fit.likelihoods, k) / of_speech)
            _add_frame(place, 1 - own_frames / _PLACE_FRAMES, fit, work.own, microphones)
            place.frames += own_frames
    unknown = _NEWCOMER_PRIOR * maximum(load(fit.likelihoods, NOISE), load(fit.likelihoods, NEWCOMER))
    known = (1 - _NEWCOMER_PRIOR) / places_weight * load(work.of_places)
    store(work.own, load(work.speech) * unknown / (unknown + known))
    _add_frame(sources.each[NEWCOMER], 1 - frames / _NEWCOMER_FRAMES, fit, work.own, microphones)


@kernel
def _add_frame(source: Source, forgetting: float, fit: Fit, weights: Floats, microphones: int) -> None:
    covariance.accumulate(source.sums, forgetting, fit.direction, load(weights), microphones)
    source.is_stale = True

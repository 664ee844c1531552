"""Make the mono signal from the newest frame: in each bin, the talkers' beams, weighted by their posteriors.

These beams null only bystanders, so that every talker is kept. The priors come from each place's activity, which is a
leaky sum of its gain (see `mixture`) in the newest frames.
"""

from collections.abc import Sequence

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, floats, record, scratch
from evenvoice.engine.compiled.simd import load, maximum, store, total
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.front.hermitian import get, put
from evenvoice.engine.front.places import covariance, mixture
from evenvoice.engine.front.places.averages import loudness
from evenvoice.engine.front.places.beamformer import Beam
from evenvoice.engine.front.places.isolation import Scene, isolate
from evenvoice.engine.front.places.mixture import Fit
from evenvoice.engine.front.places.past import Past, spectra_at
from evenvoice.engine.front.places.sources import (
    FIRST_PLACE,
    NOISE,
    SOURCES,
    Sources,
    count_places,
    is_bystander,
    is_talker,
)
from evenvoice.engine.front.spectra import Spectrum, plus, scaled
from evenvoice.engine.spectrum.fft import SPECTRUM

_LOUD_BIN_WEIGHT = 0.1  # A loud bin has up to this weight in the fit, even where the latest mask has no speech.
_LOUD_KNEE = 3.0  # It has half of that at 5 dB over its level.
_ACTIVE_GAIN = 0.05  # Only a place's gain beyond this, in nats for each bin of speech, adds to its activity.
_ACTIVITY_FORGETTING = 0.7  # The activities' forgetting factor in each hop.
_LEAST_ACTIVITY = 1e-9  # This keeps them from decaying to subnormal numbers, and the talkers' sum from 0.
_LEAST_SHARE = 0.003  # A talker with less of the talkers' activity is left out of the mono signal.


@record
class Activities:
    each: Floats = floats(SOURCES)  # Only a talker's is over 0.
    of_bystanders: float


@kernel
def mix(
    activities: Activities,
    scene: Scene,
    past: Past,
    sources: Sources,
    beams: Sequence[Beam],
    band: Floats,
    frame: Frame,
) -> None:
    """Overwrites the frame's first spectrum with the mono signal. `band` is 1 for the bins that tell places apart."""
    fit = scene.fit
    spectra = spectra_at(past, 0, frame.microphones)
    for k in range(SOURCES):
        fit.is_used[k] = k == NOISE or sources.each[k].number > 0
        scene.is_rival[k] = is_bystander(sources.each[k])
    has_several_places = count_places(sources) > 1
    if has_several_places:
        _fit_newest(fit, sources, spectra, past.latest_weights, band)
        _follow_activities(activities, fit, sources, frame.microphones)
    talkers_activity = _talkers_activity(activities, sources)
    out = frame.spectra[0]
    voice = scratch(Spectrum)
    whole = scratch(SPECTRUM).bins
    put(out, scaled(get(spectra[0]), 0))
    store(whole, 0)
    for k in range(FIRST_PLACE, SOURCES):
        share = activities.each[k] / talkers_activity
        if share > _LEAST_SHARE:
            isolate(scene, sources, k, beams[k], 0, spectra, voice)
            weight = share * share * load(fit.likelihoods, k) if has_several_places else 1 + 0 * load(whole)
            put(out, plus(get(out), scaled(get(voice), weight)))
            store(whole, load(whole) + weight)
    put(out, scaled(get(out), 1 / load(whole)))


@kernel
def _fit_newest(fit: Fit, sources: Sources, spectra: Sequence[Spectrum], latest_weights: Floats, band: Floats) -> None:
    """The newest frame has no mask yet. Its loud bins stand in for one, so a known place has its beam at once."""
    covariance.set_direction(fit.direction, fit.power, spectra)
    by_loudness = _LOUD_BIN_WEIGHT * load(band) * loudness(fit.power, sources.level, _LOUD_KNEE)
    store(fit.bin_weights, maximum(load(latest_weights), by_loudness))
    mixture.find_weights(fit, sources.each, len(spectra))


@kernel
def _follow_activities(activities: Activities, fit: Fit, sources: Sources, microphones: int) -> None:
    activities.of_bystanders = _ACTIVITY_FORGETTING * activities.of_bystanders + _LEAST_ACTIVITY
    for k in range(FIRST_PLACE, SOURCES):
        if fit.is_used[k]:
            excess = max(mixture.gain(fit, k, microphones) - _ACTIVE_GAIN * total(load(fit.bin_weights)), 0.0)
            activities.each[k] = _ACTIVITY_FORGETTING * activities.each[k] + excess
            if is_bystander(sources.each[k]):
                activities.of_bystanders += excess


@kernel
def _talkers_activity(activities: Activities, sources: Sources) -> float:
    """Scale the talkers' activities up to a sum of at least 1, and return the sum.

    In a pause they then keep their proportions, so the beam stays with whoever spoke last.
    """
    whole = 0.0
    for k in range(FIRST_PLACE, SOURCES):
        activities.each[k] = max(activities.each[k], _LEAST_ACTIVITY) if is_talker(sources.each[k]) else 0.0
        whole += activities.each[k]
    if whole < 1:
        store(activities.each, load(activities.each) * (1 / whole))
    return max(whole, 1.0)

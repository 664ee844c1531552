"""Split the frame that is `TALKER_LAG` hops old among the places that speak around it.

With that look-ahead, a turn is open before its first word, even from a place that was not known.
"""

from collections.abc import Sequence

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, floats, record
from evenvoice.engine.compiled.simd import load, store, total
from evenvoice.engine.front.frame import MOST_PLACES, TALKER_LAG, Frame
from evenvoice.engine.front.hermitian import index
from evenvoice.engine.front.places import beamformer, covariance, mixture
from evenvoice.engine.front.places.beamformer import Beam
from evenvoice.engine.front.places.isolation import Scene, fade_in, isolate
from evenvoice.engine.front.places.mixture import Fit
from evenvoice.engine.front.places.past import Past, row_at, spectra_at
from evenvoice.engine.front.places.sources import (
    FIRST_PLACE,
    HANGOVER_HOPS,
    NO_PLACE,
    NOISE,
    SOURCES,
    Source,
    Sources,
    count_places,
    has_turn,
    is_bystander,
    is_talker,
)

_AHEAD_HOPS = 14  # Speech in this many hops, from the split frame on, holds a turn open though no place is heard in it.
_AHEAD_SPEECH = 0.5  # It must fill this share of them.
_FIRST_MICROPHONE_BIAS = 2.0  # Another microphone is a talker's own only if it has this many times the first's power.


@record
class Splitter:
    held_hops: int  # The hangover that is left since the last speech, from any place or none.
    mixture_weights: Floats = floats(SOURCES)  # The last frame's, after smoothing.


@kernel
def split(
    splitter: Splitter,
    scene: Scene,
    past: Past,
    sources: Sources,
    beams: Sequence[Beam],
    mono_beams: Sequence[Beam],
    frame: Frame,
) -> None:
    """Set `frame.talkers`. A lone place has no rival, so its beam in the mono signal serves here too."""
    holder = NO_PLACE if frame.has_bystander else _holder(splitter, past, sources)
    voices = 0
    for k in range(SOURCES):
        has_voice = k == holder or has_turn(sources.each[k]) or is_bystander(sources.each[k])
        scene.is_rival[k] = has_voice
        scene.fit.is_used[k] = has_voice or k == NOISE
        if has_voice:
            voices += 1
    if voices > 1:
        _fit(splitter, scene.fit, past, sources, frame.microphones)
    spectra = spectra_at(past, TALKER_LAG, frame.microphones)
    can_use_mono_beam = count_places(sources) == 1 and not frame.are_tracks
    for slot in range(MOST_PLACES):
        k = FIRST_PLACE + slot
        place = sources.each[k]
        talker = frame.talkers[slot]
        talker.number = place.turn_number if scene.is_rival[k] and is_talker(place) else 0
        if not talker.number:
            continue
        if can_use_mono_beam:
            beamformer.apply(mono_beams[k], spectra, talker.spectrum)
            fade_in(talker.spectrum, sources, spectra[0])
        else:
            talker.microphone = _own_microphone(place, frame.microphones) if frame.are_tracks else 0
            isolate(scene, sources, k, beams[k], talker.microphone, spectra, talker.spectrum)


@kernel
def _holder(splitter: Splitter, past: Past, sources: Sources) -> int:
    """The index of the talker who spoke last, if they keep their turn without being heard, or else `NO_PLACE`.

    They keep it while there is any speech, so that no word is lost. A lone talker keeps it throughout. Among several,
    a turn of noise alone would make a recognizer invent words.
    """
    speech = 0.0
    for ahead in range(_AHEAD_HOPS):
        speech += past.talking[row_at(past, TALKER_LAG - ahead)] / _AHEAD_HOPS
    splitter.held_hops = HANGOVER_HOPS if speech > _AHEAD_SPEECH else max(splitter.held_hops - 1, 0)
    places = sources.each
    latest = NO_PLACE
    talkers = 0
    for k in range(FIRST_PLACE, SOURCES):
        if is_talker(places[k]):
            talkers += 1
            if latest == NO_PLACE or places[k].silence < places[latest].silence:
                latest = k
    return latest if talkers == 1 or splitter.held_hops else NO_PLACE


@kernel
def _fit(splitter: Splitter, fit: Fit, past: Past, sources: Sources, microphones: int) -> None:
    """Fit the mixture to the frame, and average its weights with the last frame's."""
    covariance.set_direction(fit.direction, fit.power, spectra_at(past, TALKER_LAG, microphones))
    store(fit.bin_weights, load(past.bin_weights, row_at(past, TALKER_LAG)))
    mixture.find_weights(fit, sources.each, microphones)
    for k in range(SOURCES):
        if fit.is_used[k]:
            fit.mixture_weights[k] = 0.5 * (fit.mixture_weights[k] + splitter.mixture_weights[k])
        splitter.mixture_weights[k] = fit.mixture_weights[k]
    mixture.set_density(fit)


@kernel
def _own_microphone(place: Source, microphones: int) -> int:
    """The track in which the place is loudest."""
    own = 0
    strongest = _FIRST_MICROPHONE_BIAS * total(load(place.sums.entries[0].real))
    for m in range(1, microphones):
        strength = total(load(place.sums.entries[index(m, m)].real))
        if strength > strongest:
            own = m
            strongest = strength
    return own

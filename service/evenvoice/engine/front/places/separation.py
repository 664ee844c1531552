"""The stage that follows the places, and makes from them both the mono signal and a signal for each talker.

It works at three moments. The newest frame becomes the mono signal: in each bin, the beam of the likeliest talker.
The frame that the guide has just judged is learned from. And a frame `TALKER_LAG` hops old is split among the places
that speak around it, so that a turn is open before its first word, even from a place that was not known.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import exp, log
from evenvoice.engine.compiled.records import (
    Floats,
    Integers,
    Records,
    allocate,
    field,
    floats,
    record,
    reserve,
    scratch,
    shaped,
)
from evenvoice.engine.compiled.simd import largest, load, maximum, sqrt, store, store_row, total
from evenvoice.engine.compiled.stages import Binding, stage
from evenvoice.engine.front.frame import MASK_LAG, MOST_PLACES, TALKER_LAG, Frame, Stage
from evenvoice.engine.front.hermitian import get, index, put
from evenvoice.engine.front.places import beamformer, bystanders, covariance, mixture, motion, presence, tracking
from evenvoice.engine.front.places.beamformer import Beam
from evenvoice.engine.front.places.covariance import Covariance
from evenvoice.engine.front.places.mixture import Fit
from evenvoice.engine.front.places.presence import Presence
from evenvoice.engine.front.places.sources import (
    FIRST_PLACE,
    HANGOVER_HOPS,
    NOISE,
    SOURCES,
    TURN_HOPS,
    Source,
    Sources,
    has_turn,
    is_bystander,
    is_talker,
)
from evenvoice.engine.front.spectra import RATE, Spectrum, plus, power, scaled
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS, SIZE, SPECTRUM
from evenvoice.presets import PRESETS

_RING = TALKER_LAG + 1
_BAND_HZ = (250, 6250)  # In which places are told apart.
_VOICED_BAND_HZ = (125, 1500)  # In which harmonics stand out of the noise.
_SILENCE = 1.0  # A power under the rounding of int16 samples.
_TRUSTED_FRAMES = 10.0  # With this much speech, the output is half the beam and half a plain microphone.

_UNJUDGED_WEIGHT = 0.1  # Of a loud bin in the newest frame, where the guide's last mask has no speech.
_LOUD = 3.0  # A power this far over its level has half that weight.
_ACTIVE_GAIN = 0.05  # For each bin of speech. A place's activity is its gain beyond this.
_ACTIVITY_KEPT = 0.7  # In a hop.
_LEAST_ACTIVITY = 0.003  # Of the talkers' sum. A place with less is left out of the mono signal.
_UNMUTING_ACTIVITY = 10.0  # By which a talker's must exceed the bystanders', while those are muted.
_UNMUTED_HOPS = 25  # After that.

_UNPLACED_HOPS = 14  # Speech that fills half of so many keeps a turn open, even if no place is heard in it.
_NOISE_WEIGHT = 0.3  # In a beam's interference. Another talker has up to 1, by their posterior in that bin,
_LEAST_RIVAL_WEIGHT = 0.05  # and this much in any.
_LEAST_MASK = 0.1  # In amplitude, of a bin that is another's.
_REFERENCE_BIAS = 2.0  # Another microphone must be this much stronger than the first to be a talker's own.


@record
class _Tables:
    axis: fine_bands.Axis
    band: Floats = floats(BINS)
    voiced_band: Floats = floats(BINS)


@record
class Learned:
    sources: Sources
    presence: Presence
    beams: Sequence[Beam] = field(Beam, SOURCES)
    late_beams: Sequence[Beam] = field(Beam, SOURCES)  # The talkers' signals have other interference than the mono one.


@record
class _Memory:
    hop: int = field(np.int64)
    past: Records = field(Spectrum, _RING * MOST_MICROPHONES)  # Shaped (frames, microphones).
    weights: Floats = floats(_RING, BINS)  # Of those frames' bins, in a fit.
    removed: Floats = floats(_RING, BINS)  # As in a fit.
    talking: Floats = floats(_RING)  # The probability of speech in them.
    held_hops: int  # For which speech from no known place will yet keep a turn open.
    judged_weights: Floats = floats(BINS)  # Of the latest frame that has a mask.
    activities: Floats = floats(SOURCES)  # In the newest frames.
    unwanted_activity: float  # The bystanders'.
    unmuted_hops: int
    places: int  # That are known.
    late_shares: Floats = floats(SOURCES)
    is_rival: Integers = field(np.int32, SOURCES)
    fit: Fit
    interference: Covariance


@cache
def _tables() -> _Tables:
    tables, hertz = allocate(_Tables), np.arange(BINS) * RATE / SIZE
    tables.axis = fine_bands.axis_of(PRESETS["sphinx"])
    tables.band = (hertz >= _BAND_HZ[0]) & (hertz < _BAND_HZ[1])
    is_voiced = (hertz >= _VOICED_BAND_HZ[0]) & (hertz < _VOICED_BAND_HZ[1])
    tables.voiced_band = is_voiced / is_voiced.sum()
    return tables


@stage(Frame)
def separate(tables: _Tables, memory: _Memory, learned: Learned, frame: Frame) -> None:
    """The first spectrum becomes the mono signal, as the first microphone would hear it."""
    microphones, hop = frame.microphones, memory.hop
    past = shaped(memory.past, _RING, microphones)
    for m in range(microphones):
        put(past[hop % _RING, m], get(frame.spectra[m]))
    if frame.references:
        store_row(memory.removed, hop % _RING, log((power(get(frame.heard)) + 1) / (power(get(frame.spectra[0])) + 1)))
        store(memory.fit.removed, load(memory.removed, (hop - MASK_LAG) % _RING))
    tracking.begin_hop(learned.sources, microphones)
    if frame.guided:
        _learn(tables, memory, learned, past[(hop - MASK_LAG) % _RING], frame)
    if frame.is_focused:
        frame.has_bystander = bystanders.judge(learned.sources, frame.mask.hears_bystander > 0)
    _mix(tables, memory, learned, past[hop % _RING], frame.spectra[0])
    _mute_bystanders(memory, learned.sources, frame)
    if frame.splits:
        _split(memory, learned, past[(hop - TALKER_LAG) % _RING], frame)
    memory.hop += 1


class Separator(Stage[Learned]):
    def __init__(self) -> None:
        super().__init__(Binding(separate, _tables(), reserve(_Memory)), reserve(Learned))

    def learn_from(self, other: Stage[Learned]) -> None:
        """The places go on, but their turns end, since this stage is about to hear some other moment.

        A walker's places would only cut up their words, on the way past.
        """
        super().learn_from(other)
        if motion.has_wandered(self.learned.sources.motion):
            tracking.forget_places(self.learned.sources)
        places = np.asarray(self.learned.sources.each)
        places["silence"] = np.maximum(places["silence"], TURN_HOPS + 1)
        places["evidence"] = 0
        places["turn_number"] = places["number"]

    def forget_bystanders(self) -> None:
        np.asarray(self.learned.sources.each)["conduct"]["overlap"] = 0


@kernel
def _learn(tables: _Tables, memory: _Memory, learned: Learned, spectra: Sequence[Spectrum], frame: Frame) -> None:
    mask = frame.mask
    learned.presence.guided *= not frame.is_focused  # Beside the talker, a bystander is too weak for the guide.
    sources, fit, share = learned.sources, memory.fit, scratch(SPECTRUM).bins
    covariance.set_direction(fit.direction, fit.power, spectra)
    fine_bands.to_bins(tables.axis, load(mask.speech), share)
    whitened = load(fit.power) * mixture.quadratic_form(fit, sources.each[NOISE], len(spectra))
    speech = presence.speech_share(learned.presence, whitened, load(share), mask.talking, tables.voiced_band)
    store(share, speech * load(fit.power) / (load(fit.power) + _SILENCE))
    sources.speech_frames = min(sources.speech_frames + learned.presence.talking, 1e4)
    memory.talking[(memory.hop - MASK_LAG) % _RING] = learned.presence.talking
    store(memory.judged_weights, load(tables.band) * load(share) * load(share))
    store_row(memory.weights, (memory.hop - MASK_LAG) % _RING, load(memory.judged_weights))
    tracking.learn(sources, fit, share, tables.band, len(spectra))


@kernel
def _mix(tables: _Tables, memory: _Memory, learned: Learned, spectra: Sequence[Spectrum], out: Spectrum) -> None:
    """The talkers' beams, each by its posterior. They null only bystanders, so everyone else is held."""
    sources, fit, beam, whole = learned.sources, memory.fit, scratch(Spectrum), scratch(SPECTRUM).bins
    store_row(memory.weights, memory.hop % _RING, load(memory.judged_weights))
    memory.places = 0
    for k in range(SOURCES):
        fit.is_used[k] = k == NOISE or sources.each[k].number > 0
        memory.is_rival[k] = is_bystander(sources.each[k])
        memory.places += sources.each[k].number > 0
    if memory.places > 1:
        _follow_activities(tables, memory, sources, spectra)
    activity = _talkers_activity(memory, sources)
    put(out, scaled(get(spectra[0]), 0))
    store(whole, 0)
    for k in range(FIRST_PLACE, SOURCES):
        share = memory.activities[k] / activity
        if share > _LEAST_ACTIVITY:
            _isolate(memory, sources, k, learned.beams[k], 0, spectra, beam)
            weight = share * share * load(fit.likelihoods, k) if memory.places > 1 else 1 + 0 * load(whole)
            put(out, plus(get(out), scaled(get(beam), weight)))
            store(whole, load(whole) + weight)
    put(out, scaled(get(out), 1 / load(whole)))


@kernel
def _follow_activities(tables: _Tables, memory: _Memory, sources: Sources, spectra: Sequence[Spectrum]) -> None:
    """The newest frame has no mask yet. Its loud bins stand in for one, so a known place has its beam at once."""
    fit = memory.fit
    covariance.set_direction(fit.direction, fit.power, spectra)
    loudness = load(fit.power) / (load(fit.power) + _LOUD * exp(load(sources.level)))
    store(fit.weights, maximum(load(memory.judged_weights), _UNJUDGED_WEIGHT * load(tables.band) * loudness))
    mixture.find_shares(fit, sources.each, len(spectra))
    memory.unwanted_activity = _ACTIVITY_KEPT * memory.unwanted_activity + 1e-9
    for k in range(FIRST_PLACE, SOURCES):
        if fit.is_used[k]:
            excess = max(mixture.gain(fit, k, len(spectra)) - _ACTIVE_GAIN * total(load(fit.weights)), 0.0)
            memory.activities[k] = _ACTIVITY_KEPT * memory.activities[k] + excess
            memory.unwanted_activity += excess * is_bystander(sources.each[k])


@kernel
def _talkers_activity(memory: _Memory, sources: Sources) -> float:
    """Their sum, which is kept at 1 or more. So in a pause the beam stays with whoever spoke last."""
    whole = 0.0
    for k in range(FIRST_PLACE, SOURCES):
        memory.activities[k] = max(memory.activities[k], 1e-9) * is_talker(sources.each[k])
        whole += memory.activities[k]
    if whole < 1:
        store(memory.activities, load(memory.activities) * (1 / whole))
    return max(whole, 1.0)


@kernel
def _isolate(
    memory: _Memory, sources: Sources, k: int, beam: Beam, reference: int, spectra: Sequence[Spectrum], out: Spectrum
) -> None:
    """Place `k` without the noise and its rivals. The beam nulls each rival most in the bins that are theirs."""
    microphones, interference, noise = len(spectra), memory.interference, sources.each[NOISE].sums
    of_rivals, rivals = scratch(SPECTRUM).bins, 0
    store(of_rivals, 0)
    for j in range(FIRST_PLACE, SOURCES):
        if memory.is_rival[j] and j != k:
            if not rivals:
                scale = _NOISE_WEIGHT * microphones / (covariance.trace(noise, microphones) + 1e-9)
                covariance.accumulate(interference, 0.0, noise, scale, microphones)
            posterior = mixture.posterior(memory.fit, j)
            store(of_rivals, load(of_rivals) + posterior)
            covariance.accumulate(
                interference, 1.0, sources.each[j].shape, posterior + _LEAST_RIVAL_WEIGHT, microphones
            )
            rivals += 1
    beamformer.steer(beam, sources.each[k], interference if rivals else noise, reference, microphones)
    beamformer.apply(beam, spectra, out)
    put(out, scaled(get(out), sqrt(maximum(1 - load(of_rivals), _LEAST_MASK**2))))
    _temper(out, sources, spectra[reference])


@kernel
def _temper(beam: Spectrum, sources: Sources, plain: Spectrum) -> None:
    """Until some speech has been heard, the beam points nowhere."""
    trust = sources.speech_frames / (sources.speech_frames + _TRUSTED_FRAMES)
    put(beam, plus(scaled(get(beam), trust), scaled(get(plain), 1 - trust)))


@kernel
def _mute_bystanders(memory: _Memory, sources: Sources, frame: Frame) -> None:
    """Wholly, while nobody else speaks, since a voice that is only turned down is still written down."""
    is_heard = False
    is_wanted = largest(load(memory.activities)) > memory.unwanted_activity + _UNMUTING_ACTIVITY
    for place in sources.each[FIRST_PLACE:]:
        is_heard |= is_bystander(place) and place.silence < HANGOVER_HOPS
        is_wanted |= is_talker(place) and place.silence == 0 and memory.unmuted_hops > 0  # Less keeps it unmuted.
    memory.unmuted_hops = _UNMUTED_HOPS if is_wanted else max(memory.unmuted_hops - 1, 0)
    frame.is_muted = frame.has_bystander and not memory.unmuted_hops
    frame.dropped = frame.is_muted and is_heard
    if frame.is_muted:
        put(frame.spectra[0], scaled(get(frame.spectra[0]), 0))


@kernel
def _holder(memory: _Memory, sources: Sources) -> int:
    """Whoever spoke last keeps their turn while any speech is heard, so that no word goes unheard. 0 for nobody.

    A lone talker keeps it throughout. Among several, a turn of noise alone would make a recognizer invent words.
    """
    talking = 0.0
    for ahead in range(_UNPLACED_HOPS):
        talking += memory.talking[(memory.hop - TALKER_LAG + ahead) % _RING] / _UNPLACED_HOPS
    memory.held_hops = HANGOVER_HOPS if talking > 0.5 else max(memory.held_hops - 1, 0)
    places, last, talkers = sources.each, 0, 0
    for k in range(FIRST_PLACE, SOURCES):
        talkers += is_talker(places[k])
        if is_talker(places[k]) and (not last or places[k].silence < places[last].silence):
            last = k
    return last if talkers == 1 or memory.held_hops else 0


@kernel
def _own_microphone(place: Source, microphones: int) -> int:
    own, strongest = 0, _REFERENCE_BIAS * total(load(place.sums.entries[0].real))
    for m in range(1, microphones):
        strength = total(load(place.sums.entries[index(m, m)].real))
        if strength > strongest:
            own, strongest = m, strength
    return own


@kernel
def _split(memory: _Memory, learned: Learned, spectra: Sequence[Spectrum], frame: Frame) -> None:
    sources, fit, microphones = learned.sources, memory.fit, len(spectra)
    holder, voices = 0 if frame.has_bystander else _holder(memory, sources), 0
    for k in range(SOURCES):
        place = sources.each[k]
        memory.is_rival[k] = k == holder > 0 or has_turn(place) or is_bystander(place)
        fit.is_used[k] = k == NOISE or memory.is_rival[k]
        voices += memory.is_rival[k]
    if voices > 1:
        covariance.set_direction(fit.direction, fit.power, spectra)
        store(fit.weights, load(memory.weights, (memory.hop - TALKER_LAG) % _RING))
        mixture.find_shares(fit, sources.each, microphones)
        for k in range(SOURCES):
            fit.shares[k] = memory.late_shares[k] = 0.5 * (fit.shares[k] + memory.late_shares[k]) * fit.is_used[k]
        mixture.set_density(fit)
    for slot in range(MOST_PLACES):
        k, talker = FIRST_PLACE + slot, frame.talkers[slot]
        talker.number = sources.each[k].turn_number * (memory.is_rival[k] and is_talker(sources.each[k]))
        if talker.number and memory.places == 1 and not frame.are_tracks:  # The mono signal's beam is theirs.
            beamformer.apply(learned.beams[k], spectra, talker.spectrum)
            _temper(talker.spectrum, sources, spectra[0])
        elif talker.number:
            talker.microphone = _own_microphone(sources.each[k], microphones) if frame.are_tracks else 0
            _isolate(memory, sources, k, learned.late_beams[k], talker.microphone, spectra, talker.spectrum)

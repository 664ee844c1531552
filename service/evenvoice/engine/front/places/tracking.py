"""Learn the places from the speech, say which of them are speaking, and find, merge and drop them.

The newcomer's cACG is set every few hops, so it is always scored on frames that it has not seen. Once its gain over the
known places has added up, it becomes a place. A place forgets only while it speaks.
"""

import math

import numpy as np

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import exp, log
from evenvoice.engine.compiled.records import Floats, floats, record, scratch
from evenvoice.engine.compiled.simd import load, maximum, minimum, store, total
from evenvoice.engine.front.places import covariance, mixture, motion
from evenvoice.engine.front.places.mixture import Fit
from evenvoice.engine.front.places.sources import (
    FIRST_PLACE,
    NEWCOMER,
    NOISE,
    SOURCES,
    TURN_HOPS,
    Source,
    Sources,
    cosine_distance,
    divergence,
    has_turn,
    refresh,
)
from evenvoice.engine.spectrum.fft import BINS

_REFRESH_HOPS = 4
# In all sums a frame counts relative to the recent level, so that a loud stretch does not outweigh what follows.
_LEVEL_RATE = 0.03  # At which a bin's level follows its log power, in a hop.
_SPEECH_RANGE = 30.0  # A bin of speech counts by its power up to this much over the level, or 15 dB,
_NOISE_RANGE = 3.0  # and one of noise up to 5 dB.
_SPEECH_SCALE = 5.0  # So that a usual bin of speech counts about as one frame.
# A bin counts as speech by its share of speech to this power, and as noise by the rest of its power to the next.
# Speech that gets into the noise covariance is cancelled, so only a bin that is almost wholly noise may count as it.
_SPEECH_EXPONENT = 8.0
_NOISE_EXPONENT = 300.0
_LEAST_NOISE = 1e-3  # What any bin counts for.
_ECHO_REMOVED = 1.5  # In log power, or 6.5 dB. A bin that has lost more holds mostly comfort noise, and counts less.
_NOISE_KEPT = 0.994  # Of the frames that the noise's sums rest on, in a hop: a memory of 2.7 s.
_LEAST_NOISE_FRAMES = 10.0  # So many are kept through unbroken speech, or that would take the noise's place.

_LEAST_BINS = 0.5  # Of speech, in a frame that is fitted at all.
_EVIDENCE_BINS = 10.0  # A frame with this many counts as half a frame of speech.
_PLACE_FRAMES = 250.0  # A place's memory, in frames of its own speech: 4 s.
_NEWCOMER_FRAMES = 8.0
_NEWCOMER_PRIOR = 0.4  # That a bin is the newcomer's to learn from. With more, it comes to copy a known place.
_RECENT_RATE = 0.3  # At which a running share follows a frame's.
_LEAST_SHARE = 0.4  # Among the places, of one that learns. A silent one would drift towards the others' reverberation.
_LEVEL_FRAMES = 150.0  # Over which a place's level is averaged.

# Gains are in nats for each bin of speech, and their sums in nats. See `mixture.gain`.
_SPEAKING_GAIN = 0.05  # A place's is 0.3 to 1.5 while it speaks alone, and under 0.01 while it is silent.
_SPEAKING_EVIDENCE = 5.0
_RELATIVE_EVIDENCE = (0.35, 0.1)  # Of the strongest place's, for a young place and for an older one.
_YOUNG_FRAMES = 60.0  # A wall's reflection of another talker can become a place, but seldom gets older than this.
_EVIDENCE_KEPT = 0.85  # In a hop.
_NOVEL_GAIN = 0.1  # The newcomer's is under 0.05 while a known place speaks, and 0.2 to 0.5 for a new one.
_WARY_STRICTNESS = 0.4  # Of both those gains. A voice 12 dB under the talker's has few of the bins.
_BIRTH_EVIDENCE = 12.0
_BIRTH_FRAMES = 5.0
_NOVELTY_KEPT = 0.97  # In a hop with no speech.
_SAME_DIRECTION = 0.4  # Two sources are one if their cosine distance is under this,
_SAME_SHAPE = 0.8  # and their divergence under this.
_DRIFT_GAIN = 0.02  # A newcomer with this gain,
_DRIFT_DISTANCE = 0.6  # within this cosine distance of whoever speaks, may be that talker, moving.
_DRIFT_FORGETTING = 1.5  # Of that place's sums at a refresh, for each unit of the newcomer's gain.
_WALKING_KEPT = 0.2  # Of a walker's sums, when the newcomer has caught up with them.
_MERGE_HOPS = 16  # Between two comparisons of the place that speaks with the others.
_PATIENCE = 200  # Hops for which a silent place is kept, for each frame that it has spoken,
_LONGEST_SILENCE = 56250  # and at most: 15 minutes.


@record
class _Weights:
    speech: Floats = floats(BINS)  # What each bin adds to the sums of a source that it wholly belongs to.
    known: Floats = floats(BINS)  # The places' part of the mixture's density.


@kernel
def begin_hop(sources: Sources, microphones: int) -> None:
    if not sources.births:  # The first place is there from the start, and takes whoever speaks first.
        sources.births = sources.each[FIRST_PLACE].number = sources.each[FIRST_PLACE].turn_number = 1
    for k in range(SOURCES):
        source = sources.each[k]
        is_due = source.has_learned and sources.hop % _REFRESH_HOPS == 0
        if is_due or (sources.hop == 0 and k <= FIRST_PLACE):
            refresh(source, k == NOISE, microphones)
        if source.number:
            source.silence = min(source.silence + 1, _LONGEST_SILENCE)
            source.faint_silence = min(source.faint_silence + 1, _LONGEST_SILENCE)
            if source.silence > 2 * TURN_HOPS:
                source.turn_number = source.number
            source.evidence = _EVIDENCE_KEPT * source.evidence * (source.evidence > 1e-3)
    sources.hop += 1


@kernel
def learn(sources: Sources, fit: Fit, share: Floats, band: Floats, microphones: int) -> None:
    """`share` is that of speech in each bin's amplitude. `band` is 1 for the bins that tell places apart."""
    store(sources.level, load(sources.level) + _LEVEL_RATE * (log(load(fit.power)) - load(sources.level)))
    _learn_noise(sources, fit, share, microphones)
    store(fit.weights, load(band) * load(share) * load(share))
    bins = total(load(fit.weights))
    if bins < _LEAST_BINS:
        sources.novelty *= _NOVELTY_KEPT * (sources.novelty > 1e-3)
        motion.note_pause(sources.motion)
        return
    for k in range(SOURCES):
        fit.is_used[k] = k < FIRST_PLACE or sources.each[k].number > 0
    mixture.find_shares(fit, sources.each, microphones)
    frames = bins / (bins + _EVIDENCE_BINS)
    _weigh_evidence(sources, fit, bins, frames, microphones)
    _learn_speech(sources, fit, share, frames, microphones)
    if sources.hop % _REFRESH_HOPS == 0:
        _follow_drift(sources, band, microphones)
    if sources.novelty > _BIRTH_EVIDENCE and sources.novel_frames > _BIRTH_FRAMES:
        _admit_newcomer(sources, band, microphones)
    if sources.hop % _MERGE_HOPS == 0:
        _prune(sources, band, microphones)


def forget_places(sources: Sources) -> None:
    """But for the noise. The first place is then as empty as at the start."""
    places = np.asarray(sources.each)[FIRST_PLACE:]
    places.view(np.uint8)[:] = 0
    sources.births = sources.speech_frames = sources.hop = 0


@kernel
def _learn_noise(sources: Sources, fit: Fit, share: Floats, microphones: int) -> None:
    noise, speech = sources.each[NOISE], load(share)
    weight = exp(_NOISE_EXPONENT * log(maximum(1 - speech * speech, 1e-9))) + _LEAST_NOISE
    weight *= exp(minimum(_ECHO_REMOVED - load(fit.removed), 0))
    frames = load(sources.noise_frames)
    store(sources.noise_frames, maximum(_NOISE_KEPT * frames, minimum(frames, _LEAST_NOISE_FRAMES)) + weight)
    rate = weight / load(sources.noise_frames)
    loudness = load(fit.power) / (load(fit.power) + _NOISE_RANGE * exp(load(sources.level)))
    covariance.accumulate(noise.sums, 1 - rate, fit.direction, rate * loudness, microphones)
    noise.has_learned = True


@kernel
def _weigh_evidence(sources: Sources, fit: Fit, bins: float, frames: float, microphones: int) -> None:
    gain, strictness = mixture.gain(fit, NEWCOMER, microphones), _WARY_STRICTNESS if sources.is_wary else 1.0
    sources.novelty = max(sources.novelty + gain - strictness * _NOVEL_GAIN * bins, 0.0)
    sources.novel_frames = (sources.novel_frames + frames) * (sources.novelty > 0)
    best_gain = 0.0
    strongest = 0.0
    for place in sources.each[FIRST_PLACE:]:
        strongest = max(strongest, place.evidence * (place.number > 0))
    for k in range(FIRST_PLACE, SOURCES):
        place = sources.each[k]
        if not place.number:
            continue
        place.share += _RECENT_RATE * frames * (fit.shares[k] - place.share)
        own_gain = mixture.gain(fit, k, microphones)
        best_gain = max(best_gain, own_gain)
        excess = own_gain - strictness * _SPEAKING_GAIN * bins
        place.evidence = max(place.evidence + excess, 0.0)
        if excess > 0 and place.evidence > _SPEAKING_EVIDENCE:
            place.faint_silence = 0
            if place.evidence > _RELATIVE_EVIDENCE[int(place.frames > _YOUNG_FRAMES)] * strongest:
                place.silence = 0
            own = load(fit.weights) * mixture.posterior(fit, k)
            weight = frames * (total(own) / bins) ** 2  # Beside another voice, it would be given some of that.
            place.level_frames = min(place.level_frames + weight, _LEVEL_FRAMES)
            heard = math.log(total(own * load(fit.power)) / total(own) + 1)
            place.level += weight * (heard - place.level) / place.level_frames
    per_bin = 1 / (bins + _EVIDENCE_BINS)
    motion.note_speech(sources.motion, gain * per_bin, best_gain * per_bin, frames, sources.novelty > 0)


@kernel
def _learn_speech(sources: Sources, fit: Fit, share: Floats, frames: float, microphones: int) -> None:
    weights, newcomer = scratch(_Weights), sources.each[NEWCOMER]
    loudness = load(fit.power) / (load(fit.power) + _SPEECH_RANGE * exp(load(sources.level)))
    store(weights.speech, _SPEECH_SCALE * loudness * exp(_SPEECH_EXPONENT * log(load(share) + 1e-9)))
    store(weights.known, 0)
    known_share = recent_share = 1e-9
    for k in range(FIRST_PLACE, SOURCES):
        if fit.is_used[k]:
            store(weights.known, load(weights.known) + fit.shares[k] * load(fit.likelihoods, k))
            known_share += fit.shares[k]
            recent_share += sources.each[k].share
    for k in range(FIRST_PLACE, SOURCES):
        place = sources.each[k]
        if fit.is_used[k] and place.share >= _LEAST_SHARE * recent_share:
            of_speech = load(weights.known) + fit.shares[NEWCOMER] * load(fit.likelihoods, NEWCOMER)
            own_frames = frames * place.share / recent_share
            store(fit.weights, load(weights.speech) * fit.shares[k] * load(fit.likelihoods, k) / of_speech)
            _add_frame(place, 1 - own_frames / _PLACE_FRAMES, fit, microphones)
            place.frames += own_frames
    unknown = _NEWCOMER_PRIOR * maximum(load(fit.likelihoods, NOISE), load(fit.likelihoods, NEWCOMER))
    known = (1 - _NEWCOMER_PRIOR) / known_share * load(weights.known)
    store(fit.weights, load(weights.speech) * unknown / (unknown + known))
    _add_frame(newcomer, 1 - frames / _NEWCOMER_FRAMES, fit, microphones)


@kernel
def _add_frame(source: Source, kept: float, fit: Fit, microphones: int) -> None:
    covariance.accumulate(source.sums, kept, fit.direction, load(fit.weights), microphones)
    source.has_learned = True


@kernel
def _leader(sources: Sources) -> int:
    """The index of the place with the largest share of the last few frames."""
    best = FIRST_PLACE
    for k in range(FIRST_PLACE, SOURCES):
        place = sources.each[k]
        if place.number and (not sources.each[best].number or place.share > sources.each[best].share):
            best = k
    return best


@kernel
def _follow_drift(sources: Sources, band: Floats, microphones: int) -> None:
    """Have a place keep up with a talker who leans or walks, so that they do not become a new one."""
    leader, gain = sources.each[_leader(sources)], sources.motion.recent_gain
    if gain > _DRIFT_GAIN and cosine_distance(sources.each[NEWCOMER], leader, band, microphones) < _DRIFT_DISTANCE:
        covariance.rescale(leader.sums, max(1 - _DRIFT_FORGETTING * gain, 0.5), microphones)


@kernel
def _are_one(a: Source, b: Source, band: Floats, microphones: int) -> bool:
    is_same_direction = cosine_distance(a, b, band, microphones) < _SAME_DIRECTION
    return is_same_direction and divergence(a, b, band, microphones) < _SAME_SHAPE


@kernel
def _absorb(place: Source, other: Source, microphones: int) -> None:
    covariance.accumulate(place.sums, 1.0, other.sums, 1.0, microphones)
    place.has_learned = True


@kernel
def _owner_of_newcomer(sources: Sources, band: Floats, microphones: int) -> int:
    """The index of a place that was empty until now, or whose talker is walking, or that is much the same. Or 0."""
    k = _leader(sources)
    leader = sources.each[k]
    if sources.births == 1 and leader.frames < sources.novel_frames + _BIRTH_FRAMES:
        return k
    if sources.motion.is_walking:
        covariance.rescale(leader.sums, _WALKING_KEPT, microphones)
        return k
    for k in range(FIRST_PLACE, SOURCES):
        if sources.each[k].number and _are_one(sources.each[NEWCOMER], sources.each[k], band, microphones):
            return k
    return 0


@kernel
def _admit_newcomer(sources: Sources, band: Floats, microphones: int) -> None:
    """As a place of its own, unless it is a known one's after all."""
    newcomer, owner = sources.each[NEWCOMER], _owner_of_newcomer(sources, band, microphones)
    if owner:
        _absorb(sources.each[owner], newcomer, microphones)
    else:
        _add_place(sources, band, microphones)
    covariance.rescale(newcomer.sums, 0.0, microphones)
    newcomer.has_learned = True
    sources.novelty = 0


@kernel
def _nearest_turn(sources: Sources, band: Floats, microphones: int) -> int:
    turn_number, nearest = 0, _DRIFT_DISTANCE
    for place in sources.each[FIRST_PLACE:]:
        if has_turn(place):
            distance = cosine_distance(sources.each[NEWCOMER], place, band, microphones)
            if distance < nearest:
                turn_number, nearest = place.turn_number, distance
    return turn_number


@kernel
def _add_place(sources: Sources, band: Floats, microphones: int) -> None:
    """In a free slot, or else in that of the place that has been silent longest.

    If a place near it has a turn, the new one goes on with that turn. Either its first words were taken for that
    place's, or it is that talker, who has moved. Both ways the utterance stays whole.
    """
    sources.births += 1
    turn_number = _nearest_turn(sources, band, microphones)
    slot, longest = FIRST_PLACE, -1
    for k in range(FIRST_PLACE, SOURCES):
        sources.each[k].share = 0
        silence = sources.each[k].silence if sources.each[k].number else _LONGEST_SILENCE + 1
        if silence > longest:
            slot, longest = k, silence
    sources.each[slot] = sources.each[NEWCOMER]
    place = sources.each[slot]
    place.number = sources.births
    place.turn_number = turn_number or place.number
    place.silence = TURN_HOPS + 1  # It has yet to show that it speaks.
    place.frames = sources.novel_frames
    place.share = 0.5
    place.evidence = sources.novelty


@kernel
def _prune(sources: Sources, band: Floats, microphones: int) -> None:
    """Drop the places that have long been silent. If the one that speaks has a double, keep the older of the two."""
    leader = sources.each[_leader(sources)]
    for place in sources.each[FIRST_PLACE:]:
        if not place.number or place.number == leader.number:
            continue
        if place.silence >= min(_PATIENCE * place.frames, _LONGEST_SILENCE):
            place.number = 0
        elif _are_one(place, leader, band, microphones):
            _absorb(leader, place, microphones)
            leader.number = min(leader.number, place.number)
            if has_turn(place) and not has_turn(leader):
                leader.turn_number = place.turn_number
            leader.frames += place.frames
            leader.silence = min(leader.silence, place.silence)
            place.number = 0

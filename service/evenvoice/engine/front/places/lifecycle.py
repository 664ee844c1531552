"""Add, move, merge and drop places. Each function's `band` is 1 for the bins that tell places apart."""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.places import covariance
from evenvoice.engine.front.places.sources import (
    FIRST_PLACE,
    HOPS_PER_SECOND,
    NEWCOMER,
    NO_PLACE,
    SOURCES,
    TURN_HOPS,
    Source,
    Sources,
    cosine_distance,
    divergence,
    has_turn,
)

LONGEST_SILENCE = round(15 * 60 * HOPS_PER_SECOND)  # No place is kept through more hops of silence than this.
_PATIENCE = 200  # Up to that, a silent place is kept for this many hops for each frame that it has spoken.

_BIRTH_NOVELTY = 12.0  # The newcomer needs this many nats of evidence.
_BIRTH_FRAMES = 5.0  # That evidence must rest on this many frames of speech.
_NEWBORN_WEIGHT = 0.5  # A new place starts with this recent weight, and the others with 0, so that it alone learns.

# Two sources are one if they are under both of these.
_SAME_COSINE_DISTANCE = 0.4
_SAME_DIVERGENCE = 0.8

_DRIFT_GAIN = 0.02  # With this gain, in nats for each bin of speech, the newcomer may be a talker who is moving.
_DRIFT_DISTANCE = 0.6  # It must then be within this cosine distance of that talker's place.
_DRIFT_DISCOUNT = 1.5  # At each refresh, that place loses a share of its sums: this times the newcomer's gain.
_LEAST_DRIFT_FORGETTING = 0.5  # It keeps at least this share.
_WALKING_FORGETTING = 0.2  # A walker's place keeps this share of its sums when it takes over the newcomer's.


@inline
def add_first_place(sources: Sources) -> None:
    """It is there from the start, empty, and takes whoever speaks first."""
    sources.births = 1
    sources.each[FIRST_PLACE].number = 1
    sources.each[FIRST_PLACE].turn_number = 1


def forget_places(sources: Sources) -> None:
    """The noise is kept. The next hop adds an empty first place, as at the start."""
    places = np.asarray(sources.each)[FIRST_PLACE:]
    places.view(np.uint8)[:] = 0
    sources.births = 0
    sources.speech_frames = 0
    sources.hop = 0


def end_turns(sources: Sources) -> None:
    places = np.asarray(sources.each)
    places["silence"] = np.maximum(places["silence"], TURN_HOPS + 1)
    places["evidence"] = 0
    places["turn_number"] = places["number"]


@kernel
def follow_drift(sources: Sources, band: Floats, microphones: int) -> None:
    """Have a place forget faster while its talker leans or walks, so that they do not become a new one."""
    leader = sources.each[_leader(sources)]
    gain = sources.motion.recent_gain
    if gain > _DRIFT_GAIN and cosine_distance(sources.each[NEWCOMER], leader, band, microphones) < _DRIFT_DISTANCE:
        covariance.rescale(leader.sums, max(1 - _DRIFT_DISCOUNT * gain, _LEAST_DRIFT_FORGETTING), microphones)


@inline
def is_newcomer_proven(sources: Sources) -> bool:
    return sources.novelty > _BIRTH_NOVELTY and sources.novel_frames > _BIRTH_FRAMES


@kernel
def admit_newcomer(sources: Sources, band: Floats, microphones: int) -> None:
    """Give the newcomer's sums to a known place if they are that talker's, or else to a new one. Then empty it."""
    newcomer = sources.each[NEWCOMER]
    leader = sources.each[_leader(sources)]
    was_empty = sources.births == 1 and leader.frames < sources.novel_frames + _BIRTH_FRAMES
    if was_empty:
        _add_sums(leader, newcomer, microphones)
    elif sources.motion.is_walking:
        covariance.rescale(leader.sums, _WALKING_FORGETTING, microphones)
        _add_sums(leader, newcomer, microphones)
    else:
        match = _match_for_newcomer(sources, band, microphones)
        if match == NO_PLACE:
            _add_place(sources, band, microphones)
        else:
            _add_sums(sources.each[match], newcomer, microphones)
    covariance.rescale(newcomer.sums, 0.0, microphones)
    newcomer.is_stale = True
    sources.novelty = 0


@kernel
def prune(sources: Sources, band: Floats, microphones: int) -> None:
    """Drop the places that have long been silent, and merge any double of the place that speaks into it."""
    leader = sources.each[_leader(sources)]
    for place in sources.each[FIRST_PLACE:]:
        if not place.number or place.number == leader.number:
            continue
        if place.silence >= min(_PATIENCE * place.frames, LONGEST_SILENCE):
            place.number = 0
        elif _are_one(place, leader, band, microphones):
            _merge(leader, place, microphones)


@kernel
def _leader(sources: Sources) -> int:
    """The index of the place with the largest mixture weight over the last few frames of speech."""
    places = sources.each
    best = FIRST_PLACE
    for k in range(FIRST_PLACE, SOURCES):
        if places[k].number and (not places[best].number or places[k].recent_weight > places[best].recent_weight):
            best = k
    return best


@kernel
def _are_one(a: Source, b: Source, band: Floats, microphones: int) -> bool:
    is_same_direction = cosine_distance(a, b, band, microphones) < _SAME_COSINE_DISTANCE
    return is_same_direction and divergence(a, b, band, microphones) < _SAME_DIVERGENCE


@kernel
def _add_sums(place: Source, other: Source, microphones: int) -> None:
    covariance.accumulate(place.sums, 1.0, other.sums, 1.0, microphones)
    place.is_stale = True


@kernel
def _merge(place: Source, double: Source, microphones: int) -> None:
    """The place takes the older number of the two, and the double's slot is freed."""
    _add_sums(place, double, microphones)
    place.number = min(place.number, double.number)
    if has_turn(double) and not has_turn(place):
        place.turn_number = double.turn_number
    place.frames += double.frames
    place.silence = min(place.silence, double.silence)
    double.number = 0


@kernel
def _match_for_newcomer(sources: Sources, band: Floats, microphones: int) -> int:
    """The index of a place that is much the same as the newcomer, or `NO_PLACE`."""
    for k in range(FIRST_PLACE, SOURCES):
        if sources.each[k].number and _are_one(sources.each[NEWCOMER], sources.each[k], band, microphones):
            return k
    return NO_PLACE


@kernel
def _add_place(sources: Sources, band: Floats, microphones: int) -> None:
    """Copy the newcomer into a new place.

    If a place near it has a turn, the new one goes on with that turn. Either its first words were taken for that
    place's, or it is that talker, who has moved. Both ways the utterance stays whole.
    """
    turn_number = _nearest_turn(sources, band, microphones)
    for other in sources.each[FIRST_PLACE:]:
        other.recent_weight = 0
    slot = _slot_to_fill(sources)
    sources.each[slot] = sources.each[NEWCOMER]
    sources.births += 1
    place = sources.each[slot]
    place.number = sources.births
    place.turn_number = turn_number or place.number
    place.silence = TURN_HOPS + 1  # It has yet to show that it speaks.
    place.frames = sources.novel_frames
    place.recent_weight = _NEWBORN_WEIGHT
    place.evidence = sources.novelty


@kernel
def _nearest_turn(sources: Sources, band: Floats, microphones: int) -> int:
    """The turn number of the place nearest to the newcomer, among those near it that have a turn, or 0."""
    turn_number = 0
    nearest = _DRIFT_DISTANCE
    for place in sources.each[FIRST_PLACE:]:
        if has_turn(place):
            distance = cosine_distance(sources.each[NEWCOMER], place, band, microphones)
            if distance < nearest:
                turn_number = place.turn_number
                nearest = distance
    return turn_number


@kernel
def _slot_to_fill(sources: Sources) -> int:
    """The index of a free slot, or else of the place that has been silent longest."""
    slot = FIRST_PLACE
    for k in range(FIRST_PLACE, SOURCES):
        if not sources.each[k].number:
            return k
        if sources.each[k].silence > sources.each[slot].silence:
            slot = k
    return slot

"""With `focus="near"`, find the places that talk on under a louder one's words, as a television does.

A bystander's voice can be mistaken for the talker's when it goes on alone, but their place cannot. Someone who breaks
in on a louder voice is taking part, and is kept, unless they go on under it for longer than people do.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.enhance.focus import LONGEST_DROP, LONGEST_QUIET
from evenvoice.engine.enhance.profiles import BROKE_IN
from evenvoice.engine.front.places.sources import (
    FIRST_PLACE,
    HOPS_PER_SECOND,
    NO_PLACE,
    SOURCES,
    Conduct,
    Source,
    Sources,
    is_bystander,
    is_talker,
)
from evenvoice.engine.units import from_db

# Times are in hops.
_PHRASE_PAUSE = 0.4 * HOPS_PER_SECOND  # A pause this long ends a phrase.
_TALK_PAUSE = 1.5 * HOPS_PER_SECOND  # One this long ends a place's talk. A weaker voice is heard only in the gaps.
_OVERLAP = 2.5 * HOPS_PER_SECOND  # This much overlap makes a bystander. As much speech with none under it undoes that.
_OVERLAP_AFTER_BREAKING_IN = 7.5 * HOPS_PER_SECOND
_LISTENING = 0.8 * HOPS_PER_SECOND  # A place takes turns if it speaks this long, and then listens as long.
_LONGEST_QUIET = LONGEST_QUIET * HOPS_PER_SECOND
_LONGEST_DROP = LONGEST_DROP * HOPS_PER_SECOND
_BROKE_IN = BROKE_IN * HOPS_PER_SECOND
_MOST_HOPS = 1 << 30  # Counts stop here, so that an int32 does not overflow.

_VOICE_EVIDENCE = 60.0  # A bystander must reach this. The talker's reverberation reaches 30, a television 100 to 400.
_WEAKER = from_db(2.17)  # A bystander is at least this far under the talker, and stays one until they are as loud.
_FAR_WEAKER = from_db(8.7)  # A place this far under the talker is found late, so it may only seem to have broken in.


@kernel
def judge(sources: Sources, guide_hears_bystander: bool) -> bool:
    """Update each place's conduct for one hop. Returns whether any place is a bystander's."""
    places = sources.each
    for place in places[FIRST_PLACE:]:
        _time_speech(place)
    loudest = _loudest_talker(sources, False)
    speaker = _loudest_talker(sources, True)
    has_bystander = False
    for place in places[FIRST_PLACE:]:
        if not place.number:
            continue
        conduct = place.conduct
        if speaker != NO_PLACE and place.level < places[speaker].level - _WEAKER:
            _time_overlap(place, places[speaker].conduct)
        is_weaker = loudest != NO_PLACE and place.level < places[loudest].level
        is_far_weaker = is_weaker and place.level < places[loudest].level - _FAR_WEAKER
        if _has_overlapped_enough(conduct, guide_hears_bystander and is_far_weaker):
            conduct.is_bystander = True
            conduct.overlap = _OVERLAP
        conduct.alone_for = conduct.alone_for + 1 if is_bystander(place) and speaker == NO_PLACE else 0
        has_lapsed = place.faint_silence > _LONGEST_QUIET or conduct.alone_for > _LONGEST_DROP
        if has_lapsed or not conduct.overlap or not is_weaker:
            conduct.is_bystander = False
            conduct.overlap = 0
            conduct.best_evidence = 0
        has_bystander |= is_bystander(place)
    sources.seeks_bystander = speaker == loudest and not has_bystander
    return has_bystander


def has_turn_taker(sources: Sources) -> bool:
    """Whether a weaker place is in conversation with the talker."""
    places = np.asarray(sources.each)[FIRST_PLACE:]
    is_recent = (places["number"] > 0) & (places["silence"] < 2 * _LONGEST_QUIET)
    return bool(places["conduct"]["takes_turns"][is_recent].any())


def forget(sources: Sources) -> None:
    """With no overlap left, every bystander is a talker again at the next hop."""
    np.asarray(sources.each)["conduct"]["overlap"] = 0


@inline
def _time_speech(place: Source) -> None:
    conduct = place.conduct
    conduct.talk_hops = min(conduct.talk_hops + 1, _MOST_HOPS) if place.faint_silence < _TALK_PAUSE else 0
    conduct.phrase_hops = min(conduct.phrase_hops + 1, _MOST_HOPS) if place.silence < _PHRASE_PAUSE else 0


@inline
def _loudest_talker(sources: Sources, must_be_speaking: bool) -> int:
    """The index of that place, or `NO_PLACE`."""
    loudest = NO_PLACE
    for k in range(FIRST_PLACE, SOURCES):
        place = sources.each[k]
        is_candidate = is_talker(place) and (place.conduct.phrase_hops > 0 or not must_be_speaking)
        if is_candidate and (loudest == NO_PLACE or place.level > sources.each[loudest].level):
            loudest = k
    return loudest


@inline
def _time_overlap(place: Source, talker: Conduct) -> None:
    """Count a hop in which a louder `talker` speaks.

    It is overlap only if the place was heard well within the talker's phrase. Someone who spoke until just before
    that began is taking turns.
    """
    conduct = place.conduct
    if not conduct.overlap:
        conduct.has_broken_in = talker.talk_hops > conduct.talk_hops + _BROKE_IN
    if conduct.overlap > _LISTENING:
        conduct.takes_turns = False
    elif min(place.faint_silence, talker.phrase_hops) > _LISTENING and place.frames > _LISTENING:
        conduct.takes_turns = True
    if not conduct.talk_hops:
        conduct.overlap = max(conduct.overlap - 1, 0.0)
    elif place.faint_silence + _PHRASE_PAUSE < talker.phrase_hops:
        conduct.overlap = min(conduct.overlap + 1, _OVERLAP if conduct.is_bystander else _OVERLAP_AFTER_BREAKING_IN)
        conduct.best_evidence = max(conduct.best_evidence, place.evidence)


@inline
def _has_overlapped_enough(conduct: Conduct, is_suspected: bool) -> bool:
    """A place that `is_suspected` of being a bystander's gets no more time for having broken in."""
    enough = _OVERLAP_AFTER_BREAKING_IN if conduct.has_broken_in and not is_suspected else _OVERLAP
    return conduct.overlap >= enough and conduct.best_evidence > _VOICE_EVIDENCE

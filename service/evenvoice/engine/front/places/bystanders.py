"""With `focus="near"`, find the places that talk on under a louder one's words, as a television does.

Unlike a voice, a place is not mistaken for the talker's when it goes on alone. Someone who breaks in on a louder voice
is taking part, and is kept, unless they go on under it for longer than people do.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.enhance.focus import LONGEST_DROP, LONGEST_QUIET
from evenvoice.engine.enhance.profiles import BROKE_IN
from evenvoice.engine.front.places.sources import (
    FIRST_PLACE,
    Conduct,
    Source,
    Sources,
    is_bystander,
    is_talker,
)
from evenvoice.engine.front.spectra import HOP, RATE

_HOPS = RATE / HOP  # In a second.
_SPEAKING = 0.4 * _HOPS  # A talker who spoke this lately is speaking.
_GOING_ON = 1.5 * _HOPS  # A longer pause ends a place's talk. Under a louder one it is heard only in the gaps.
_OVERLAP = 2.5 * _HOPS  # To find a bystander. As much of the talker's speech with no voice under it takes that back.
_LONG_OVERLAP = 7.5 * _HOPS  # For one who has broken in.
_A_VOICE = 60.0  # Evidence. The talker's reverberation reaches 30, and a television 100 to 400.
_LISTENING = 0.8 * _HOPS  # A place that has spoken this long, and is then silent as long for a louder one, takes turns.
_LONGEST = 1 << 30
_FAR_WEAKER = 2.0  # 9 dB. Such a place is found late, so it may only have seemed to break in.
_WEAKER = 0.5  # In log power, or 2 dB: by which a bystander is under the talker, until they step up to the same level.


@kernel
def judge(sources: Sources, is_suspected: bool) -> bool:
    """Returns whether any place is a bystander's. One `is_suspected` if the guide's focus has heard their voice."""
    places, loudest, speaker = sources.each[FIRST_PLACE:], -1, -1
    for n, place in enumerate(places):
        conduct = place.conduct
        conduct.going_on = min(conduct.going_on + 1, _LONGEST) * (place.faint_silence < _GOING_ON)
        conduct.speaking_for = min(conduct.speaking_for + 1, _LONGEST) * (place.silence < _SPEAKING)
        if is_talker(place) and (loudest < 0 or place.level > places[loudest].level):
            loudest = n
        if is_talker(place) and conduct.speaking_for and (speaker < 0 or place.level > places[speaker].level):
            speaker = n
    has_bystander = False
    for place in places:
        conduct = place.conduct
        if not place.number:
            continue
        if speaker >= 0 and place.level < places[speaker].level - _WEAKER:
            _time_overlap(place, places[speaker].conduct)
        if _has_gone_on(conduct, is_suspected and place.level < places[loudest].level - _FAR_WEAKER):
            conduct.is_bystander = True
            conduct.overlap = _OVERLAP
        conduct.unanswered = (conduct.unanswered + 1) * (is_bystander(place) and speaker < 0)
        has_stopped = place.faint_silence > LONGEST_QUIET * _HOPS or conduct.unanswered > LONGEST_DROP * _HOPS
        if has_stopped or not conduct.overlap or loudest < 0 or place.level >= places[loudest].level:
            conduct.is_bystander = False
            conduct.overlap = conduct.best_evidence = 0
        has_bystander |= is_bystander(place)
    sources.is_wary = speaker == loudest and not has_bystander
    return has_bystander


def has_turn_taker(sources: Sources) -> bool:
    """Whether a weaker place is in conversation with the talker."""
    places = np.asarray(sources.each)[FIRST_PLACE:]
    is_recent = (places["number"] > 0) & (places["silence"] < 2 * LONGEST_QUIET * _HOPS)
    return bool(places["conduct"]["takes_turns"][is_recent].any())


@inline
def _time_overlap(place: Source, talker: Conduct) -> None:
    """Someone who only spoke just before the talker began is taking turns."""
    conduct = place.conduct
    if not conduct.overlap:
        conduct.has_broken_in = talker.going_on > conduct.going_on + BROKE_IN * _HOPS
    if conduct.overlap > _LISTENING:
        conduct.takes_turns = False
    elif min(place.faint_silence, talker.speaking_for) > _LISTENING and place.frames > _LISTENING:
        conduct.takes_turns = True
    if not conduct.going_on:
        conduct.overlap = max(conduct.overlap - 1, 0.0)
    elif place.faint_silence + _SPEAKING < talker.speaking_for:
        conduct.overlap = min(conduct.overlap + 1, _OVERLAP if conduct.is_bystander else _LONG_OVERLAP)
        conduct.best_evidence = max(conduct.best_evidence, place.evidence)


@inline
def _has_gone_on(conduct: Conduct, is_suspected: bool) -> bool:
    enough = _LONG_OVERLAP if conduct.has_broken_in and not is_suspected else _OVERLAP
    return conduct.overlap >= enough and conduct.best_evidence > _A_VOICE

"""Follow the places from frame to frame: fit the mixture, say which places speak, and have them learn.

A cACG is set only every few hops, so the newcomer's is always scored on frames that it has not seen. Once its gain over
the known places has added up, it becomes a place.
"""

import math

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.compiled.simd import load, total
from evenvoice.engine.front.places import lifecycle, mixture, motion, updates
from evenvoice.engine.front.places.averages import RECENT_RATE, follow_level
from evenvoice.engine.front.places.lifecycle import LONGEST_SILENCE
from evenvoice.engine.front.places.mixture import Fit
from evenvoice.engine.front.places.sources import (
    FIRST_PLACE,
    NEWCOMER,
    NOISE,
    SOURCES,
    TURN_HOPS,
    Source,
    Sources,
    refresh,
)

_REFRESH_HOPS = 4  # The cACGs are set from their sums this often.
_PRUNE_HOPS = 16  # Places are dropped and merged this often.
_LEAST_BINS = 0.5  # A frame with fewer bins of speech is a pause, and is not fitted.
_HALF_FRAME_BINS = 10.0  # A frame with this many counts as half a frame of speech.
_LEVEL_FRAMES = 150.0  # The memory of a place's level, in frames of its speech.

# These gains are in nats for each bin of speech, and evidence is their sum in nats. See `mixture.gain`.
_SPEAKING_GAIN = 0.05  # A place's is 0.3 to 1.5 while it speaks alone, and under 0.01 while it is silent.
_NOVEL_GAIN = 0.1  # The newcomer's is under 0.05 while a known place speaks, and 0.2 to 0.5 for a new one.
_SEEKING_FACTOR = 0.4  # Both are scaled by this to find a bystander. A voice 12 dB under another has few of the bins.
_SPEAKING_EVIDENCE = 5.0
_EVIDENCE_FORGETTING = 0.85  # The forgetting factor of a place's evidence, in each hop.
_NOVELTY_FORGETTING = 0.97  # That of the novelty, in a hop with no speech.
_NEGLIGIBLE_EVIDENCE = 1e-3  # Less is set to 0, before it decays to a subnormal number.

# To speak, a place also needs this share of the strongest place's evidence.
_RELATIVE_EVIDENCE = 0.1
_YOUNG_RELATIVE_EVIDENCE = 0.35
_YOUNG_FRAMES = 60.0  # A wall's reflection of another talker can become a place, but seldom gets older than this.


@kernel
def begin_hop(sources: Sources, microphones: int) -> None:
    """Refresh the cACGs that are due, and age the places."""
    if not sources.births:
        lifecycle.add_first_place(sources)
    for k in range(SOURCES):
        source = sources.each[k]
        is_due = source.is_stale and sources.hop % _REFRESH_HOPS == 0
        is_unset = sources.hop == 0 and k <= FIRST_PLACE
        if is_due or is_unset:
            refresh(source, k == NOISE, microphones)
        if source.number:
            _age(source)
    sources.hop += 1


@kernel
def learn(sources: Sources, fit: Fit, mask: Floats, removed: Floats, band: Floats, microphones: int) -> None:
    """Learn from the frame whose direction, power and bin weights are in `fit`.

    `mask` and `removed` are as in `updates`. `band` is 1 for the bins that tell places apart.
    """
    follow_level(sources.level, log(load(fit.power)))
    updates.update_noise(sources, fit, mask, removed, microphones)
    bins = total(load(fit.bin_weights))
    if bins < _LEAST_BINS:
        sources.novelty = _decayed(sources.novelty, _NOVELTY_FORGETTING)
        motion.note_pause(sources.motion)
        return
    for k in range(SOURCES):
        fit.is_used[k] = k < FIRST_PLACE or sources.each[k].number > 0
    mixture.find_weights(fit, sources.each, microphones)
    frames = bins / (bins + _HALF_FRAME_BINS)
    _weigh_evidence(sources, fit, bins, frames, microphones)
    updates.update_speech(sources, fit, mask, frames, microphones)
    if sources.hop % _REFRESH_HOPS == 0:
        lifecycle.follow_drift(sources, band, microphones)
    if lifecycle.is_newcomer_proven(sources):
        lifecycle.admit_newcomer(sources, band, microphones)
    if sources.hop % _PRUNE_HOPS == 0:
        lifecycle.prune(sources, band, microphones)


@inline
def _age(place: Source) -> None:
    place.silence = min(place.silence + 1, LONGEST_SILENCE)
    place.faint_silence = min(place.faint_silence + 1, LONGEST_SILENCE)
    if place.silence > 2 * TURN_HOPS:  # Any turn that it took over from another place is well over.
        place.turn_number = place.number
    place.evidence = _decayed(place.evidence, _EVIDENCE_FORGETTING)


@inline
def _decayed(evidence: float, forgetting: float) -> float:
    return forgetting * evidence if evidence > _NEGLIGIBLE_EVIDENCE else 0.0


@kernel
def _weigh_evidence(sources: Sources, fit: Fit, bins: float, frames: float, microphones: int) -> None:
    """Add the gains to the novelty and to each place's evidence. The frame has `bins` of speech, worth `frames`."""
    factor = _SEEKING_FACTOR if sources.seeks_bystander else 1.0
    newcomer_gain = mixture.gain(fit, NEWCOMER, microphones)
    sources.novelty = max(sources.novelty + newcomer_gain - factor * _NOVEL_GAIN * bins, 0.0)
    is_novel = sources.novelty > 0
    sources.novel_frames = sources.novel_frames + frames if is_novel else 0.0
    strongest = _strongest_evidence(sources)
    best_gain = 0.0
    for k in range(FIRST_PLACE, SOURCES):
        place = sources.each[k]
        if not place.number:
            continue
        place.recent_weight += RECENT_RATE * frames * (fit.mixture_weights[k] - place.recent_weight)
        gain = mixture.gain(fit, k, microphones)
        best_gain = max(best_gain, gain)
        excess = gain - factor * _SPEAKING_GAIN * bins
        place.evidence = max(place.evidence + excess, 0.0)
        if excess > 0 and place.evidence > _SPEAKING_EVIDENCE:
            _end_silence(place, strongest)
            _update_level(place, fit, k, bins, frames)
    per_bin = 1 / (bins + _HALF_FRAME_BINS)
    motion.note_speech(sources.motion, newcomer_gain * per_bin, best_gain * per_bin, frames, is_novel)


@inline
def _strongest_evidence(sources: Sources) -> float:
    strongest = 0.0
    for place in sources.each[FIRST_PLACE:]:
        if place.number:
            strongest = max(strongest, place.evidence)
    return strongest


@inline
def _end_silence(place: Source, strongest_evidence: float) -> None:
    place.faint_silence = 0
    needed = _RELATIVE_EVIDENCE if place.frames > _YOUNG_FRAMES else _YOUNG_RELATIVE_EVIDENCE
    if place.evidence > needed * strongest_evidence:
        place.silence = 0


@inline
def _update_level(place: Source, fit: Fit, k: int, bins: float, frames: float) -> None:
    """A frame that the place shares with another voice counts little, since some of that voice's power leaks in."""
    own = load(fit.bin_weights) * mixture.posterior(fit, k)
    weight = frames * (total(own) / bins) ** 2
    place.level_frames = min(place.level_frames + weight, _LEVEL_FRAMES)
    log_power = math.log(total(own * load(fit.power)) / total(own) + 1)
    place.level += weight * (log_power - place.level) / place.level_frames

"""Tell a talker who walks from a new one.

Either gives the newcomer a gain over the known places (see `mixture`). But a seated talker's place has fitted well
until the new voice began, and a walker's has been falling behind all along.
"""

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import record
from evenvoice.engine.front.places.averages import RECENT_RATE

_USUAL_FRAMES = 40.0  # The memory of the usual gains, in frames with speech.
_OVERALL_FRAMES = 2000.0  # The memory of the overall gains: half a minute of speech.
_PAUSE_FORGETTING = 0.997  # The forgetting factor of the newcomer's usual gain, in a hop with no speech.
_NEGLIGIBLE_GAIN = 1e-6  # A smaller one is set to 0, before it decays to a subnormal number.
_WALKING_GAIN = 0.025  # The newcomer's usual gain is about 0.01 beside a seated talker, and 0.04 beside a walker.
_WALKING_RATIO = 0.1  # It must also exceed this share of the place's own gain, which is lower for a walker.


@record
class Motion:
    """Running means of the newcomer's gain and of the best place's, in nats for each bin of speech."""

    recent_gain: float
    usual_gain: float
    usual_place_gain: float
    overall_gain: float
    overall_place_gain: float
    is_walking: bool  # It is not revised while evidence for a new place builds up, since a new voice raises the gain.


@inline
def note_speech(motion: Motion, gain: float, place_gain: float, frames: float, is_novel: bool) -> None:
    """This hop counts as so many `frames` of speech, at most 1. It `is_novel` if there is evidence for a new place."""
    motion.recent_gain += RECENT_RATE * frames * (gain - motion.recent_gain)
    motion.usual_gain += (motion.recent_gain - motion.usual_gain) / _USUAL_FRAMES
    motion.usual_place_gain += (place_gain - motion.usual_place_gain) / _USUAL_FRAMES
    motion.overall_gain += (motion.recent_gain - motion.overall_gain) / _OVERALL_FRAMES
    motion.overall_place_gain += (place_gain - motion.overall_place_gain) / _OVERALL_FRAMES
    if not is_novel:
        motion.is_walking = motion.usual_gain > max(_WALKING_GAIN, _WALKING_RATIO * motion.usual_place_gain)


@inline
def note_pause(motion: Motion) -> None:
    motion.usual_gain = _PAUSE_FORGETTING * motion.usual_gain if abs(motion.usual_gain) > _NEGLIGIBLE_GAIN else 0.0
    if motion.usual_gain <= _WALKING_GAIN:
        motion.is_walking = False


def has_wandered(motion: Motion) -> bool:
    """Whether the last half minute of speech was mostly a walker's."""
    return bool(motion.overall_gain > _WALKING_RATIO * motion.overall_place_gain)

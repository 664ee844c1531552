"""Tell a talker who walks from a new one.

Either makes the newcomer's cACG gain on the known places. But a seated talker's place has fitted well until the new
voice began, and a walker's has been falling behind all along.
"""

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import record

_RECENT_RATE = 0.3  # At which the recent gain follows that of a frame of speech.
_USUAL_FRAMES = 40.0
_OVERALL_FRAMES = 2000.0
_USUAL_KEPT = 0.997  # In a hop with no speech.
# The newcomer's gain is about 0.01 beside a seated talker, and 0.04 beside a walker, whose own gain is also lower.
_WALKING_GAIN = 0.025
_WALKING_SHARE = 0.1  # Of the place's own gain.


@record
class Motion:
    """Running means of gains, for each bin of speech: the newcomer's, and as `fit`, the best place's."""

    recent_gain: float
    usual_gain: float
    usual_fit: float
    overall_gain: float
    overall_fit: float
    is_walking: bool  # As it seemed before the present novelty began.


@inline
def note_speech(motion: Motion, gain: float, fit: float, frames: float, is_novel: bool) -> None:
    motion.recent_gain += _RECENT_RATE * frames * (gain - motion.recent_gain)
    motion.usual_gain += (motion.recent_gain - motion.usual_gain) / _USUAL_FRAMES
    motion.usual_fit += (fit - motion.usual_fit) / _USUAL_FRAMES
    motion.overall_gain += (motion.recent_gain - motion.overall_gain) / _OVERALL_FRAMES
    motion.overall_fit += (fit - motion.overall_fit) / _OVERALL_FRAMES
    if not is_novel:
        motion.is_walking = motion.usual_gain > max(_WALKING_GAIN, _WALKING_SHARE * motion.usual_fit)


@inline
def note_pause(motion: Motion) -> None:
    motion.usual_gain *= _USUAL_KEPT * (abs(motion.usual_gain) > 1e-6)
    motion.is_walking = motion.is_walking > 0 and motion.usual_gain > _WALKING_GAIN


def has_wandered(motion: Motion) -> bool:
    """Whether the last half minute of speech was mostly a walker's."""
    return bool(motion.overall_gain > _WALKING_SHARE * motion.overall_fit)

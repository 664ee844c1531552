"""What a processor returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.front.survey.findings import Channels
from evenvoice.presets import FRAME_SHIFT, LIKELY, Seconds

NOTHING = np.empty(0, np.float32)


@dataclass(slots=True, eq=False)
class Frames:
    """Some frames, 10 ms apart. Every array is float32.

    Attributes:
        features: (n, dim).
        warp: (n,), the factor that was applied to each frame.
        speech: (n,), the probability that someone is talking. With `focus="near"`, that the talker is.
        snr_db: (n,), the running level of speech over that of the noise.
        audio: normalized samples in [-1, 1] at the preset's rate; none unless the config asks for audio.
        dropped: (n,), the probability that speech was heard, and `focus="near"` dropped it as a bystander's.
        echo_delay: (n,), the seconds by which the echo follows its reference, or 0 while none is found. Like the
            next, it is empty for mono input, and with a layout that has only microphones.
        erle_db: (n,), the echo return loss enhancement: the microphone's power over what the canceller leaves of it,
            in the last second in which an echo was due.
        warnings: what has just been found wrong with the input. Each is given once.
        channels: what the input's channels have been found to be. It is None for mono, and until that has settled.
        turns: with `split=True` and several channels, each talker's own frames. They are 0.4 s later than these.
    """

    features: NDArray[np.float32]
    warp: NDArray[np.float32]
    speech: NDArray[np.float32]
    snr_db: NDArray[np.float32]
    audio: NDArray[np.float32]
    dropped: NDArray[np.float32]
    echo_delay: NDArray[np.float32] = field(default_factory=lambda: NOTHING)
    erle_db: NDArray[np.float32] = field(default_factory=lambda: NOTHING)
    warnings: tuple[str, ...] = ()
    channels: Channels | None = None
    turns: tuple["Turn", ...] = ()

    def __len__(self) -> int:
        return len(self.features)

    @staticmethod
    def join(parts: Iterable["Frames"]) -> "Frames":
        """One or more results, end to end."""
        parts = list(parts)
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
        warnings = tuple(warning for part in parts for warning in part.warnings)
        turn_parts = [turn for part in parts for turn in part.turns]
        turns = joined_turns(turn_parts) if turn_parts else ()
        return Frames(**arrays, warnings=warnings, channels=parts[-1].channels, turns=turns)


_ARRAYS = [name for name in Frames.__annotations__ if name not in ("warnings", "channels", "turns")]


@dataclass(slots=True, eq=False)
class Turn:
    """One talker's frames, from when they begin to speak until they have stopped and someone else has begun.

    A turn therefore ends in a pause, and a track's or a lone talker's goes on through their pauses.
    A live turn comes in parts, which have the same `speaker` and `start`, and whose frames follow each other.

    Attributes:
        speaker: "A", "B" and so on. It names a place or a track, and not a person.
        start: of the whole turn, in seconds since the utterance began.
        frames: those of this part.
        has_ended: whether this part is the last.
    """

    speaker: str
    start: Seconds
    frames: Frames
    has_ended: bool


def joined_turns(parts: Sequence[Turn]) -> tuple[Turn, ...]:
    """Each turn's parts end to end, in the order in which the turns began."""
    if len(parts) < 2:
        return tuple(parts)
    turns: list[list[Turn]] = []
    latest: dict[str, list[Turn]] = {}  # The parts of each speaker's latest turn.
    for part in parts:
        if part.speaker not in latest or latest[part.speaker][-1].has_ended:
            latest[part.speaker] = []
            turns.append(latest[part.speaker])
        latest[part.speaker].append(part)
    return tuple(map(_one_turn, turns))


def _one_turn(parts: list[Turn]) -> Turn:
    if len(parts) == 1:
        return parts[0]
    return replace(parts[-1], frames=Frames.join(part.frames for part in parts))


def has_echo_reading(frames: Frames, layout: str | None) -> bool:
    """Whether the last frame's delay and ERLE are worth showing: an echo is found, or `layout` has a reference."""
    if not len(frames.erle_db):
        return False
    return bool(frames.erle_db.item(-1) or frames.echo_delay.item(-1)) or "R" in (layout or "")


def seconds_of(track: NDArray[np.float32]) -> Seconds:
    """How long the frames last in which `speech` or `dropped` is more likely than not."""
    return FRAME_SHIFT * int(np.count_nonzero(track > LIKELY))

"""Find the frames of a talker's signal that are too faint to be their own.

A real call's track often has a trace of the other side, from a line echo or a headset, which no linear filter removes.
In a mix the louder original masks it. Heard alone, it would be written down a second time.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.stream.frames import Frames, Turn
from evenvoice.presets import LIKELY

_FAINT_DB = 22.0  # A frame this far under its talker's peak level is faint. Their vowels are all louder than that.
_PEAK_DECAY_DB = 0.02  # The peak level falls by this much in each frame of speech that is not faint.
_ECHO_FRAMES = 150  # A leak can follow its source by this long. On real calls it came 0.9 to 1.2 s late.
_POWER_FLOOR = 1e-12  # -120 dBFS.

# A talker's peak level may at first be only a leak's. So until they have spoken alone for `_SOLO_FRAMES`, it counts as
# at most `_UNEVEN_DB` under the loudest talker's. That makes all of a quiet talker faint, and their prompt answer must
# not be lost, so till then a leak must follow its source within `_PROMPT_FRAMES`.
_SOLO_FRAMES = 50
_UNEVEN_DB = 6.0
_PROMPT_FRAMES = 60


class Verdict(NamedTuple):
    """For each frame of a part of a turn."""

    is_faint: NDArray[np.bool_]
    is_leak: NDArray[np.bool_]  # It is faint, and comes with another's speech. Alone, a faint voice is no leak.


def _levels_db(frames: Frames, hop: int) -> Floats:
    """The level is NaN, and so never faint, for a frame whose audio has not yet come, or that has none."""
    whole = min(len(frames), len(frames.audio) // hop)
    power = np.square(frames.audio[: whole * hop]).reshape(whole, hop).mean(axis=1)
    return np.pad(10 * np.log10(power + _POWER_FLOOR), (0, len(frames) - whole), constant_values=np.nan)


class Leaks:
    """Positions count frames from the stream's start."""

    def __init__(self, hop: int) -> None:
        self._hop = hop
        self._peaks_db: dict[str, float] = {}
        self._solo_frames: Counter[str] = Counter()
        self._spoken: dict[str, NDArray[np.intp]] = {}  # The positions of each talker's latest speech.

    def judge(self, parts: Sequence[Turn], firsts: Sequence[int]) -> list[Verdict]:
        """Take all the talkers' new parts together, with the position of each one's first frame."""
        levels_db = [_levels_db(part.frames, self._hop) for part in parts]
        measured = list(zip(parts, firsts, levels_db, strict=True))
        for each in measured:
            self._note(*each)
        verdicts = [self._verdict(*each) for each in measured]
        oldest = min(firsts, default=0) - _ECHO_FRAMES
        self._spoken = {speaker: spoken[spoken >= oldest] for speaker, spoken in self._spoken.items()}
        return verdicts

    def _note(self, part: Turn, first: int, levels_db: Floats) -> None:
        spoken = np.flatnonzero(part.frames.speech > LIKELY)
        earlier = self._spoken.get(part.speaker, spoken[:0])
        self._spoken[part.speaker] = np.concatenate([earlier, first + spoken])
        peak_db = self._peaks_db.get(part.speaker, -np.inf)
        for level_db in levels_db[spoken].tolist():
            if level_db > peak_db - _FAINT_DB:
                peak_db = max(peak_db - _PEAK_DECAY_DB, level_db)
        self._peaks_db[part.speaker] = peak_db

    def _verdict(self, part: Turn, first: int, levels_db: Floats) -> Verdict:
        since_other = self._since_others(part.speaker, first + np.arange(len(part.frames)))
        is_solo = (part.frames.speech > LIKELY) & (since_other > _PROMPT_FRAMES)
        self._solo_frames[part.speaker] += int(np.count_nonzero(is_solo))
        peak_db = self._peaks_db[part.speaker]
        latest = _ECHO_FRAMES
        if self._solo_frames[part.speaker] < _SOLO_FRAMES:
            peak_db = max(peak_db, max(self._peaks_db.values()) - _UNEVEN_DB)
            latest = _PROMPT_FRAMES
        is_faint = levels_db < peak_db - _FAINT_DB
        return Verdict(is_faint, is_faint & (since_other <= latest))

    def _since_others(self, speaker: str, positions: NDArray[np.intp]) -> NDArray[np.float64]:
        """For each position, the frames since someone else last spoke: 0 if they speak there, and inf if never."""
        others = [spoken for other, spoken in self._spoken.items() if other != speaker]
        spoken = np.sort(np.concatenate([[-np.inf], *others]))
        return positions - spoken[np.searchsorted(spoken, positions, side="right") - 1]

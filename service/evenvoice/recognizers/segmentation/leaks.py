"""Find the frames of a talker's signal that are too faint to be their own.

A real call's track often has a trace of the other side, from a line echo or a headset, which no linear filter removes.
In a mix the louder original masks it. Heard alone, it would be written down a second time.
"""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.stream.frames import LIKELY, Frames

_FAINT_DB = 22.0  # Under the peaks of the talker's own speech. Their vowels are all louder than this.
_UNEVEN_DB = 6.0  # Their peaks count as at most this much under the loudest talker's, since they may be a leak's,
_OWN_FRAMES = 50  # until they have spoken for so long with nobody else.
_FALL_DB = 0.02  # Of a peak, in each frame of speech that is not faint.
_ECHO_FRAMES = 60  # By which a leak can follow its source.


def _levels_db(frames: Frames, hop: int) -> Floats:
    """A frame whose audio has not yet come, or that has none, counts as loud."""
    whole = min(len(frames), len(frames.audio) // hop)
    power = np.square(frames.audio[: whole * hop]).reshape(whole, hop).mean(axis=1)
    return np.pad(10 * np.log10(power + 1e-12), (0, len(frames) - whole), constant_values=np.nan)


class Leaks:
    """`note` all the talkers' new frames before asking which are faint. Positions count frames from the start."""

    def __init__(self, hop: int) -> None:
        self._hop = hop
        self._peaks_db: dict[str, float] = {}
        self._alone: Counter[str] = Counter()  # Frames of speech.
        self._spoken: dict[str, NDArray[np.intp]] = {}  # The positions of each talker's latest speech.

    def note(self, speaker: str, first: int, frames: Frames) -> None:
        spoken = np.flatnonzero(frames.speech > LIKELY)
        earlier = self._spoken.get(speaker, spoken[:0])
        self._spoken[speaker] = np.concatenate([earlier, first + spoken])
        peak_db = self._peaks_db.get(speaker, -np.inf)
        for level_db in _levels_db(frames, self._hop)[spoken].tolist():
            if level_db > peak_db - _FAINT_DB:
                peak_db = max(peak_db - _FALL_DB, level_db)
        self._peaks_db[speaker] = peak_db

    def forget_before(self, frame: int) -> None:
        self._spoken = {speaker: spoken[spoken >= frame - _ECHO_FRAMES] for speaker, spoken in self._spoken.items()}

    def judge(self, speaker: str, first: int, frames: Frames) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Which frames are faint, and which of those come with another's speech. Alone, a faint voice is no leak."""
        positions, is_beside = first + np.arange(len(frames)), np.zeros(len(frames), bool)
        for other, spoken in self._spoken.items():
            if other != speaker:
                is_beside |= np.searchsorted(spoken, positions + 1) > np.searchsorted(spoken, positions - _ECHO_FRAMES)
        self._alone[speaker] += int(np.count_nonzero((frames.speech > LIKELY) & ~is_beside))
        peak_db = self._peaks_db[speaker]
        if self._alone[speaker] < _OWN_FRAMES:
            peak_db = max(peak_db, max(self._peaks_db.values()) - _UNEVEN_DB)
        is_faint = _levels_db(frames, self._hop) < peak_db - _FAINT_DB
        return is_faint, is_faint & is_beside

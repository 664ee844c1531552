"""The endpointer, which finds where a stream's turns begin and end for every protocol and recognizer.

A turn begins with speech, and ends after a hangover, which is the rules' `silence`. Speech is sure once its probability
has been over the threshold for `ONSET_FRAMES`. Where there is audio, the levels of the talker and the background count
too: sound as loud as the talker holds a turn open, and speech that is only the background's does not.

Sound that is doubtful makes no turn, but it does make an utterance, so that the recognizer can judge it. Where no such
utterance is wanted, a long sound that stands out makes a turn, or a voice under an engine's rumble would be lost.
`python -m benchmarks.endpoints` and `benchmarks.withholding` show what a change to the constants does.
"""

import math
from itertools import repeat
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import FRAME_SHIFT, LIKELY, Seconds
from evenvoice.recognizers.segmentation.activity import BLOCK, ONSET_FRAMES, Activity, Samples, Sound
from evenvoice.recognizers.turn_rules import TurnRules

MAX_UTTERANCE_FRAMES = 3000  # After this long, any quiet frame closes an utterance.
HARD_LIMIT_FRAMES = 2 * MAX_UTTERANCE_FRAMES  # After this long, any frame does.
_DOUBTFUL_HANGOVER_FRAMES = 90  # The least for an utterance that is no turn, whose sound is found only in places.
_LEAST_SOUND_FRAMES = 32  # This much sound that stands out begins a turn with no sure speech. A clatter is shorter.
_LONGEST_GAP_FRAMES = 30  # After a longer gap, the speech and sound that would begin a turn are counted anew.
_SOUND_DELAY_FRAMES = 3 * BLOCK  # From a sound's onset until it is detected.
_SPEECH_DELAY_FRAMES = 2 * BLOCK  # Up to this much of a word's start may have been taken for background.
_WORD_ENDING_FRAMES = 20  # Up to this much of a word's weak ending may be taken for background.
_BACKGROUND_FRAMES = 500  # Sound that holds a turn open this long with no sure speech is learned as background.
_LOUD_DB = 12.0  # Sound within this much of the talker's peak level may be the talker's.
_PEAK_DECAY_DB = 0.025  # The talker's peak level falls by this much in each frame of speech.

# Speech is the background's if it is `_FAINT_DB` under the talker's peak level, does not stand out of the background,
# and has a probability under `_CERTAIN`.
_FAINT_DB = 6.0
_CERTAIN = 0.99

_NO_SOUND = Sound()


class Edge(NamedTuple):
    """An utterance is `opened` and `closed`. If it is a turn, its speech has `started` and `stopped` in between."""

    kind: Literal["opened", "started", "stopped", "closed"]
    frame: int  # The first of what begins, or the one after what ends. It may lie before the latest frames.


def frames_in(seconds: Seconds) -> int:
    return round(seconds / FRAME_SHIFT)


class Endpointer:
    """Without a `rate` it is given no audio, and goes by the probability of speech alone."""

    def __init__(self, rules: TurnRules, rate: int | None = None, frame: int = 0) -> None:
        self.follow(rules)
        self._activity = Activity(rate) if rate else None
        self._talker_db = -math.inf  # The peak level of the turns' sure speech.
        self.restart(frame)

    def follow(self, rules: TurnRules) -> None:
        """Follow these rules from the next frame on, even within a turn."""
        self._rules = rules
        self._hangover = max(frames_in(rules.silence), 1)
        self._padding = frames_in(rules.padding)
        self._least_speech = max(frames_in(rules.least_speech), 1)
        self._shortest = frames_in(rules.shortest)
        self._trailing = MAX_UTTERANCE_FRAMES if rules.trailing is None else frames_in(rules.trailing)

    @property
    def end(self) -> int:
        """The open utterance's end so far. The rest of a pause belongs to it only if the utterance goes on."""
        return min(self.frame, self._heard_until + self._trailing)

    def restart(self, frame: int) -> None:
        """Go on at that frame, with no utterance open. The talker's level and the background are kept."""
        self.frame = frame  # The index of the next frame.
        self._streak = 0  # Frames in a row above the threshold.
        self._await_utterance()
        if self._activity:
            self._activity.restart()

    def _await_utterance(self) -> None:
        self.start = self.frame  # The first frame of the open utterance, or the first that the next one may include.
        self.is_open = False
        self.is_turn = False
        self._heard_until = self.frame  # The end of the last speech or sound that holds it open.
        # A short hangover cuts doubtful sound apart, so an utterance that would start by this frame adjoins the last.
        self._bridged_until = self.frame
        if self._rules.keeps_doubtful:
            self._bridged_until += _DOUBTFUL_HANGOVER_FRAMES - self._hangover
        self._is_begun = False  # An utterance is open, or will be if its sound becomes a turn.
        self._onset = self.frame  # The start of the speech or sound that is adding up to a turn.
        self._evidence_until = self.frame  # The end of that speech or sound, so far.
        self._sure_until = self.frame  # The end of the last sure speech, or the first evidence if that is later.
        self._speech_frames = 0
        self._sound_frames = 0

    def push(
        self, speech: Floats, samples: Samples | None = None, is_audible: NDArray[np.bool_] | None = None
    ) -> list[Edge]:
        """Take in some frames, and their audio. Sound counts only in the frames that are marked `is_audible`."""
        edges: list[Edge] = []
        if self._activity is None or samples is None:
            probabilities = speech.tolist()
            if probabilities and not self._go_on_unchanged(probabilities):
                for probability in probabilities:
                    self._step(probability, _NO_SOUND, edges)
            return edges
        self._activity.add(samples)
        marks = repeat(True) if is_audible is None else is_audible.tolist()
        for probability, counts in zip(speech.tolist(), marks, strict=False):
            sound = self._activity.step()
            self._step(probability, sound if counts else _NO_SOUND, edges)
        return edges

    def close(self) -> list[Edge]:
        """End the open utterance with the latest frame."""
        edges = [Edge("stopped", self._heard_until)] if self.is_turn else []
        if self.is_open:
            edges.append(Edge("closed", self.end))
        self._await_utterance()
        return edges

    def _go_on_unchanged(self, probabilities: list[float]) -> bool:
        """Take all the frames at once if they only prolong a pause or a turn's speech, as most messages do."""
        count = len(probabilities)
        threshold = self._rules.threshold
        if not self._is_begun and max(probabilities) <= threshold:
            self.frame += count
            self._streak = 0
            self._advance_start(_SOUND_DELAY_FRAMES)
            return True
        is_speaking = self.is_turn and self._streak >= ONSET_FRAMES and min(probabilities) > threshold
        if is_speaking and self.frame + count - self.start < HARD_LIMIT_FRAMES:
            self.frame += count
            self._streak += count
            self._heard_until = self.frame
            return True
        return False

    def _step(self, speech: float, sound: Sound, edges: list[Edge]) -> None:
        self.frame += 1
        self._streak = self._streak + 1 if speech > self._rules.threshold else 0
        if self._streak >= ONSET_FRAMES and self._is_background(speech, sound):
            self._hear_background_speech(edges)
        elif self._streak >= ONSET_FRAMES:
            self._hear_speech(sound.level_db, edges)
        elif sound.rises:
            self._hear_sound(sound, edges)
        if self._activity and self._is_talkers(speech, sound):
            self._activity.note_turn()
        if not self._is_begun:
            self._advance_start(_SOUND_DELAY_FRAMES)
        elif self._has_ended(is_in_gap=not (self._streak or sound.rises)):
            edges += self.close()

    def _hear_speech(self, level_db: float, edges: list[Edge]) -> None:
        delay = min(self._streak, _SPEECH_DELAY_FRAMES)
        self._hold(delay, edges)
        self._add_evidence(delay)
        self._speech_frames = max(self._speech_frames + 1, delay - ONSET_FRAMES)
        self._sure_until = self.frame
        if self._speech_frames >= self._least_speech:
            self._talker_db = max(self._talker_db - _PEAK_DECAY_DB, level_db)
            self._begin_turn(edges)

    def _is_background(self, speech: float, sound: Sound) -> bool:
        """On a telephone line, babble can pass for speech for minutes. A client's low threshold asks even for that."""
        is_faint = sound.stands_out is False and sound.level_db < self._talker_db - _FAINT_DB
        return is_faint and speech < _CERTAIN and self._rules.threshold >= LIKELY

    def _is_loud(self, sound: Sound) -> bool:
        """Until a talker has been heard, any sound is loud."""
        return sound.level_db > self._talker_db - _LOUD_DB

    def _is_talkers(self, speech: float, sound: Sound) -> bool:
        """Whether the latest frame is to be kept out of what is learned as the background."""
        holds_turn = self.is_turn and self._heard_until == self.frame
        is_near_speech = self.frame - self._sure_until < _BACKGROUND_FRAMES
        return holds_turn and is_near_speech and (speech >= _CERTAIN or self._is_loud(sound))

    def _hear_background_speech(self, edges: list[Edge]) -> None:
        is_word_ending = self.is_turn and self.frame - self._sure_until <= _WORD_ENDING_FRAMES
        if is_word_ending or (self._rules.keeps_doubtful and not self.is_turn):
            self._hold(ONSET_FRAMES, edges)

    def _hear_sound(self, sound: Sound, edges: list[Edge]) -> None:
        is_loud = self._is_loud(sound)
        if self.is_turn:
            if is_loud and sound.stands_out is not False:
                self._hold(_SOUND_DELAY_FRAMES, edges)
        elif self._rules.keeps_doubtful:
            if self._is_begun or is_loud or sound.stands_out:
                self._hold(_SOUND_DELAY_FRAMES, edges)
        elif is_loud and sound.stands_out and self._rules.threshold <= LIKELY:
            self._hold(_SOUND_DELAY_FRAMES, edges)
            self._add_evidence(_SOUND_DELAY_FRAMES)
            self._sound_frames += 1
            if self._sound_frames >= _LEAST_SOUND_FRAMES:
                self._begin_turn(edges)

    def _hold(self, delay: int, edges: list[Edge]) -> None:
        """Restart the hangover, and begin an utterance if need be. This frame's sound began `delay` frames ago."""
        self._heard_until = self.frame
        if not self._is_begun:
            self._is_begun = True
            self._advance_start(delay)
            if self._rules.keeps_doubtful:
                self._open(edges)

    def _advance_start(self, delay: int) -> None:
        """Move the next utterance's start up to the padding before a sound that began `delay` frames ago."""
        start = self.frame - delay - self._padding
        if start > self._bridged_until:
            self.start = max(self.start, start)

    def _add_evidence(self, delay: int) -> None:
        """Note a frame that counts towards a turn's beginning. After a gap, the count starts again."""
        is_first = not (self._speech_frames or self._sound_frames)
        if not self.is_turn and (is_first or self.frame - self._evidence_until > _LONGEST_GAP_FRAMES):
            self._onset = max(self.frame - delay, self.start)
            self._sure_until = self.frame
            self._speech_frames = 0
            self._sound_frames = 0
        self._evidence_until = self.frame

    def _open(self, edges: list[Edge]) -> None:
        if not self.is_open:
            self.is_open = True
            edges.append(Edge("opened", self.start))

    def _begin_turn(self, edges: list[Edge]) -> None:
        if not self.is_turn:
            self._open(edges)
            self.is_turn = True
            edges.append(Edge("started", self._onset))

    def _has_ended(self, is_in_gap: bool) -> bool:
        is_long = self.frame - (self._onset if self.is_turn else self.start) >= MAX_UTTERANCE_FRAMES
        if (is_long and is_in_gap) or self.frame - self.start >= HARD_LIMIT_FRAMES:
            return True
        may_be_onset = 0 < self._streak < ONSET_FRAMES
        pause = 0 if may_be_onset else self.frame - self._heard_until
        if self.is_open and not self.is_turn:
            return pause >= max(self._hangover, _DOUBTFUL_HANGOVER_FRAMES)
        return pause >= self._hangover and (not self.is_turn or self.frame - self._onset >= self._shortest)

"""Cut each talker's turns into utterances, and queue them all in the order in which they began."""

from dataclasses import dataclass, field, replace

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.stream.frames import LIKELY, Frames, Turn
from evenvoice.engine.stream.talkers import TALKER_DELAY
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.base import TurnRules
from evenvoice.recognizers.segmentation.cutter import Cutter, Part, Step, hop_of, sliced
from evenvoice.recognizers.segmentation.endpoints import Edge, frames_in
from evenvoice.recognizers.segmentation.leaks import Leaks

_LEAST_SPEECH_FRAMES = 20  # From which a label counts as a talker.
_TRAILING: Seconds = 0.3  # Of the pause that closes an utterance, which is kept with it.
_FILLER_FRAMES = 50  # Of silence at a time, between two turns.


def silence_after(frames: Frames, count: int, hop: int) -> Frames:
    """Features have no value for silence, so the last row is repeated."""
    zeros, audio = np.zeros(count, np.float32), np.zeros(count * hop * bool(len(frames.audio)), np.float32)
    return Frames(np.repeat(frames.features[-1:], count, axis=0), zeros, zeros, zeros, audio, zeros)


@dataclass(eq=False)
class Utterance:
    """Positions count frames from the stream's start."""

    speaker: str
    start: int  # Of the frames that have not been dropped.
    parts: list[Frames] = field(default_factory=list)  # Of those, the ones that have not been taken.
    end: int = 0
    first_speech: int | None = None
    last_speech: int | None = None
    is_closed: bool = False

    def add(self, frames: Frames) -> None:
        if len(spoken := np.flatnonzero(frames.speech > LIKELY)):
            self.first_speech = self.end + int(spoken[0]) if self.first_speech is None else self.first_speech
            self.last_speech = self.end + int(spoken[-1])
        self.parts.append(frames)
        self.end += len(frames)

    def take(self) -> list[Frames]:
        parts, self.parts = self.parts, []
        return parts

    @property
    def spoken(self) -> range:
        """From its first speech to its last, or all of it."""
        if self.first_speech is None or self.last_speech is None or self.last_speech < self.start:
            return range(self.start, self.end)
        return range(max(self.first_speech, self.start), self.last_speech + 1)


class _Voice:
    """One talker's turns as a stream, with silence between those that follow closely."""

    def __init__(self, speaker: str, config: Config, rules: TurnRules, queue: list[Utterance]) -> None:
        self.speech_frames = 0
        self.is_in_turn = False
        self._speaker = speaker
        self._hop = hop_of(config)
        self._queue = queue
        self._open: Utterance | None = None
        self._cutter = Cutter(config, replace(rules, trailing=_TRAILING))

    def hear_turn(self, turn: Turn, first: int, leaks: Leaks) -> None:
        """`first` is the position of this part's first frame."""
        if not self.is_in_turn:
            self.wait_until(first)
        self.is_in_turn = not turn.has_ended
        is_faint, is_leak = leaks.judge(turn.speaker, first, turn.frames)
        frames = replace(turn.frames, speech=turn.frames.speech * ~is_leak)
        self.speech_frames += int(np.count_nonzero(frames.speech > LIKELY))
        if len(frames):
            self._latest = frames
        self._follow(self._cutter.hear(frames, ~is_faint))
        if turn.has_ended:
            self._cutter.align_audio()

    def wait_until(self, frame: int) -> None:
        """Between turns. Once the silence has closed the utterance, it costs nothing."""
        endpointer = self._cutter.endpointer
        while self._open and (count := min(frame - endpointer.frame, _FILLER_FRAMES)) > 0:
            self._follow(self._cutter.hear(silence_after(self._latest, count, self._hop), np.zeros(count, bool)))
        if not self._open and frame > endpointer.frame:
            self._cutter.restart(frame)

    def close(self, frame: int) -> None:
        self._follow(self._cutter.close())
        self._cutter.restart(frame)

    def _follow(self, steps: list[Step]) -> None:
        for step in steps:
            if isinstance(step, Edge) and step.kind == "opened":
                self._open = Utterance(self._speaker, step.frame, end=step.frame)
                self._queue.append(self._open)
            elif isinstance(step, Part) and self._open:
                if len(step.frames):
                    self._open.add(step.frames)
                if step.is_last:
                    self._open.is_closed = True
                    self._open = None


class Utterances:
    """`queue` has those that are not yet answered. The caller takes the first one's parts, and at last removes it."""

    def __init__(self, config: Config, rules: TurnRules) -> None:
        self.queue: list[Utterance] = []
        self._config = config
        self._rules = rules
        self._voices: dict[str, _Voice] = {}
        self._leaks = Leaks(hop_of(config))
        self._continued: dict[str, int] = {}  # Where each open turn goes on.
        self._frames = 0  # Of the mono signal.
        self._origin = 0  # Where the processor's utterance began, from which its turns are timed.

    @property
    def talkers(self) -> int:
        return sum(voice.speech_frames >= _LEAST_SPEECH_FRAMES for voice in self._voices.values())

    @property
    def first_unanswered(self) -> int:
        """No queued utterance, and none that is yet to come, starts before this frame."""
        coming = max(self._frames - frames_in(TALKER_DELAY + 2 * self._rules.padding), self._origin)
        return min([coming, *(utterance.start for utterance in self.queue)])

    def add(self, frames: Frames) -> None:
        self._frames += len(frames)
        if not (frames.turns or self._voices):  # As with mono input.
            return
        known = len(self.queue)
        firsts = [self._position_of(turn) for turn in frames.turns]
        for turn, first in zip(frames.turns, firsts, strict=True):
            self._leaks.note(turn.speaker, first, turn.frames)
        for turn, first in zip(frames.turns, firsts, strict=True):
            if turn.speaker not in self._voices:
                self._voices[turn.speaker] = _Voice(turn.speaker, self._config, self._rules, self.queue)
            self._voices[turn.speaker].hear_turn(turn, first, self._leaks)
        self._leaks.forget_before(min(firsts, default=0))
        for voice in self._voices.values():
            if not voice.is_in_turn:
                voice.wait_until(self._frames - frames_in(TALKER_DELAY))
        self.queue[known:] = sorted(self.queue[known:], key=lambda utterance: utterance.start)

    def _position_of(self, part: Turn) -> int:
        """Of its first frame. Call it once for each part, in order."""
        first = self._continued.pop(part.speaker, self._origin + round(part.start / FRAME_SHIFT))
        if not part.has_ended:
            self._continued[part.speaker] = first + len(part.frames)
        return first

    def close(self, clock: Seconds) -> None:
        """The processor has been flushed, at that time of the session's."""
        self._origin = self._frames = round(clock / FRAME_SHIFT)
        for voice in self._voices.values():
            voice.close(self._frames)

    def drop_before(self, frame: int) -> None:
        """They have been answered in some other way."""
        hop = hop_of(self._config)
        for utterance in self.queue:
            parts = utterance.take()
            for part in parts:
                count = min(max(frame - utterance.start, 0), len(part))
                utterance.start += count
                if count < len(part):
                    utterance.parts.append(sliced(part, count, None, hop))
        self.queue[:] = [utterance for utterance in self.queue if utterance.parts or not utterance.is_closed]

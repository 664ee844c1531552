"""Cut each talker's turns into utterances, and queue them all in the order in which they began."""

from dataclasses import dataclass, field, replace

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.frames import LIKELY, Frames, Turn
from evenvoice.engine.stream.talkers import TALKER_DELAY
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.segmentation.activity import Activity
from evenvoice.recognizers.segmentation.endpoints import LEAD_IN_FRAMES, Endpointer
from evenvoice.recognizers.segmentation.leaks import Leaks

_LEAST_SPEECH_FRAMES = 20  # From which a label counts as a talker.
_TRAILING_FRAMES = 30  # Of the pause that closes an utterance, which are kept with it.
_FILLER_FRAMES = 50  # Of silence at a time, between two turns.


def _part(frames: Frames, first: int, end: int | None, hop: int) -> Frames:
    """What a recognizer reads of them. The audio may run a little ahead of the frames, or behind them."""
    speech, audio = frames.speech[first:end], frames.audio[first * hop : None if end is None else end * hop]
    return Frames(frames.features[first:end], speech, speech, speech, audio, speech)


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

    def __init__(self, speaker: str, rate: int, queue: list[Utterance]) -> None:
        self.speech_frames = 0
        self.is_in_turn = False
        self._speaker = speaker
        self._rate = rate
        self._hop = round(rate * FRAME_SHIFT)
        self._queue = queue
        self._open: Utterance | None = None
        self._restart(0)

    def _restart(self, frame: int) -> None:
        self._endpointer = Endpointer(frame)
        self._activity = Activity(self._rate)
        self._held: Frames | None = None  # Frames that may yet belong to an utterance,
        self._first = frame  # and the position of the first.

    def hear_turn(self, turn: Turn, first: int, leaks: Leaks) -> None:
        """`first` is the position of this part's first frame."""
        if not self.is_in_turn:
            self.wait_until(first)
        self.is_in_turn = not turn.has_ended
        is_faint, is_leak = leaks.judge(turn.speaker, first, turn.frames)
        frames = replace(turn.frames, speech=turn.frames.speech * ~is_leak)
        self.speech_frames += int(np.count_nonzero(frames.speech > LIKELY))
        self._hear(frames, ~is_faint)
        if turn.has_ended and self._held is not None and len(audio := self._held.audio):
            wanted = len(self._held) * self._hop
            self._held.audio = np.pad(audio, (0, max(wanted - len(audio), 0)))[:wanted]

    def wait_until(self, frame: int) -> None:
        """Between turns. Once the silence has closed the utterance, it costs nothing."""
        while self._open and (count := min(frame - self._endpointer.frame, _FILLER_FRAMES)) > 0:
            self._hear(silence_after(self._latest, count, self._hop), np.zeros(count))
        if not self._open and frame > self._endpointer.frame:
            self._restart(frame)

    def close(self, frame: int) -> None:
        self._hand_over()
        self._close()
        self._restart(frame)

    def _hear(self, frames: Frames, is_loud: Floats) -> None:
        """Sound that is not surely speech counts only where it `is_loud`."""
        if len(frames):
            self._latest = frames
        frames = _part(frames, 0, None, self._hop)
        self._held = frames if self._held is None else Frames.join([self._held, frames])
        sounds = self._activity.push(to_int16(frames.audio), len(frames))
        for speech, sound, loud in zip(frames.speech.tolist(), sounds, is_loud.tolist(), strict=True):
            has_ended = self._endpointer.step(speech, sound and loud)
            if self._endpointer.open and not self._open:
                self._take(self._endpointer.start)
                self._open = Utterance(self._speaker, self._first, end=self._first)
                self._queue.append(self._open)
            if has_ended:
                self._hand_over()
                self._close()
        if self._open:
            self._hand_over()
        else:
            self._take(self._endpointer.start)

    def _hand_over(self) -> None:
        """All but the pause so far, which belongs to the utterance only if that goes on."""
        if self._open:
            end = self._endpointer.frame - max(self._endpointer.quiet - _TRAILING_FRAMES, 0)
            if len(frames := self._take(end)):
                self._open.add(frames)

    def _close(self) -> None:
        if self._open:
            self._open.is_closed = True
        self._open = None
        self._endpointer.close()

    def _take(self, end: int) -> Frames:
        assert self._held is not None
        count = max(end - self._first, 0)
        taken, self._held = _part(self._held, 0, count, self._hop), _part(self._held, count, None, self._hop)
        self._first += count
        return taken


class Utterances:
    """`queue` has those that are not yet answered. The caller takes the first one's parts, and at last removes it."""

    def __init__(self, rate: int) -> None:
        self.queue: list[Utterance] = []
        self._rate = rate
        self._voices: dict[str, _Voice] = {}
        self._leaks = Leaks(round(rate * FRAME_SHIFT))
        self._continued: dict[str, int] = {}  # Where each open turn goes on.
        self._frames = 0  # Of the mono signal.
        self._origin = 0  # Where the processor's utterance began, from which its turns are timed.

    @property
    def talkers(self) -> int:
        return sum(voice.speech_frames >= _LEAST_SPEECH_FRAMES for voice in self._voices.values())

    @property
    def first_unanswered(self) -> int:
        """No queued utterance, and none that is yet to come, starts before this frame."""
        coming = max(self._frames - round(TALKER_DELAY / FRAME_SHIFT) - 2 * LEAD_IN_FRAMES, self._origin)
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
                self._voices[turn.speaker] = _Voice(turn.speaker, self._rate, self.queue)
            self._voices[turn.speaker].hear_turn(turn, first, self._leaks)
        self._leaks.forget_before(min(firsts, default=0))
        for voice in self._voices.values():
            if not voice.is_in_turn:
                voice.wait_until(self._frames - round(TALKER_DELAY / FRAME_SHIFT))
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
        hop = round(self._rate * FRAME_SHIFT)
        for utterance in self.queue:
            parts = utterance.take()
            for part in parts:
                count = min(max(frame - utterance.start, 0), len(part))
                utterance.start += count
                if count < len(part):
                    utterance.parts.append(_part(part, count, None, hop))
        self.queue[:] = [utterance for utterance in self.queue if utterance.parts or not utterance.is_closed]

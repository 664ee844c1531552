"""Cut each talker's turns into utterances, and queue them all in the order in which they began."""

from dataclasses import dataclass, field, replace

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames, Turn
from evenvoice.engine.stream.talkers import TALKER_DELAY
from evenvoice.presets import LIKELY, Seconds
from evenvoice.recognizers.segmentation.cutter import Cutter, Part, Step, bare_frames, hop_of, sliced
from evenvoice.recognizers.segmentation.endpoints import Edge, frames_in
from evenvoice.recognizers.segmentation.leaks import Leaks, Verdict
from evenvoice.recognizers.turn_rules import TurnRules

_LEAST_SPEECH_FRAMES = 20  # A label counts as a talker once it has this much speech.
_TRAILING: Seconds = 0.3  # An utterance keeps this much of the pause that closes it.
_FILLER_FRAMES = 50  # The silence between two turns is made this many frames at a time.


def silence_after(frames: Frames, count: int, hop: int) -> Frames:
    """`count` frames of silence. Features have no value for that, so the last row of `frames` is repeated."""
    features = np.repeat(frames.features[-1:], count, axis=0)
    samples = count * hop if len(frames.audio) else 0
    return bare_frames(features, np.zeros(count, np.float32), np.zeros(samples, np.float32))


@dataclass(eq=False)
class Utterance:
    """Positions count frames from the stream's start."""

    speaker: str
    start: int  # The first frame that `drop_before` has left.
    parts: list[Frames] = field(default_factory=list)  # The frames that have not yet been taken.
    end: int = 0
    first_speech: int | None = None
    last_speech: int | None = None
    is_closed: bool = False

    def add(self, frames: Frames) -> None:
        spoken = np.flatnonzero(frames.speech > LIKELY)
        if len(spoken):
            if self.first_speech is None:
                self.first_speech = self.end + int(spoken[0])
            self.last_speech = self.end + int(spoken[-1])
        self.parts.append(frames)
        self.end += len(frames)

    def take(self) -> list[Frames]:
        parts = self.parts
        self.parts = []
        return parts

    @property
    def spoken(self) -> range:
        """The frames from its first speech to its last. With no speech, all its frames."""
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

    def hear_turn(self, turn: Turn, first: int, verdict: Verdict) -> None:
        """`first` is the position of this part's first frame."""
        if not self.is_in_turn:
            self.wait_until(first)
        self.is_in_turn = not turn.has_ended
        frames = replace(turn.frames, speech=np.where(verdict.is_leak, np.float32(0), turn.frames.speech))
        self.speech_frames += int(np.count_nonzero(frames.speech > LIKELY))
        if len(frames):
            self._latest = frames
        self._follow(self._cutter.hear(frames, is_audible=~verdict.is_faint))
        if turn.has_ended:
            self._cutter.align_audio()

    def wait_until(self, frame: int) -> None:
        """Pass the time between turns: with silence until that closes the utterance, and then by skipping ahead."""
        endpointer = self._cutter.endpointer
        while self._open and frame > endpointer.frame:
            count = min(frame - endpointer.frame, _FILLER_FRAMES)
            silence = silence_after(self._latest, count, self._hop)
            self._follow(self._cutter.hear(silence, is_audible=np.zeros(count, bool)))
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
        self._continued: dict[str, int] = {}  # The position at which each open turn's next part begins.
        self._frames = 0  # The position that the mono signal has reached.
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
        verdicts = self._leaks.judge(frames.turns, firsts)
        for turn, first, verdict in zip(frames.turns, firsts, verdicts, strict=True):
            if turn.speaker not in self._voices:
                self._voices[turn.speaker] = _Voice(turn.speaker, self._config, self._rules, self.queue)
            self._voices[turn.speaker].hear_turn(turn, first, verdict)
        for voice in self._voices.values():
            if not voice.is_in_turn:
                voice.wait_until(self._frames - frames_in(TALKER_DELAY))
        self.queue[known:] = sorted(self.queue[known:], key=lambda utterance: utterance.start)

    def _position_of(self, part: Turn) -> int:
        """The position of a part's first frame. Call it once for each part, in order."""
        first = self._continued.pop(part.speaker, self._origin + frames_in(part.start))
        if not part.has_ended:
            self._continued[part.speaker] = first + len(part.frames)
        return first

    def close(self, clock: Seconds) -> None:
        """Close every utterance, since the processor was flushed at that time on the session's clock."""
        self._frames = frames_in(clock)
        self._origin = self._frames
        for voice in self._voices.values():
            voice.close(self._frames)

    def drop_before(self, frame: int) -> None:
        """Drop the queued frames before that position, which were answered or withheld as the mono signal."""
        hop = hop_of(self._config)
        for utterance in self.queue:
            parts = utterance.take()
            for part in parts:
                count = min(max(frame - utterance.start, 0), len(part))
                utterance.start += count
                if count < len(part):
                    utterance.parts.append(sliced(part, count, None, hop))
        self.queue[:] = [utterance for utterance in self.queue if utterance.parts or not utterance.is_closed]

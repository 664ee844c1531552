"""Cut one signal's frames into utterances, where the endpointer says."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.frames import NOTHING, Frames
from evenvoice.presets import FRAME_SHIFT
from evenvoice.recognizers.segmentation.endpoints import MAX_UTTERANCE_FRAMES, Edge, Endpointer
from evenvoice.recognizers.turn_rules import TurnRules

NO_FRAMES = Frames(np.empty((0, 0), np.float32), NOTHING, NOTHING, NOTHING, NOTHING, NOTHING)


class Part(NamedTuple):
    """Some frames of an utterance."""

    frames: Frames
    is_last: bool = False


class Gap(NamedTuple):
    """Some frames that belong to no utterance."""

    frames: Frames


Step = Edge | Gap | Part


def bare_frames(features: Floats, speech: Floats, audio: Floats) -> Frames:
    """Frames with only what a recognizer reads. `speech` stands in for the other values of each frame."""
    return Frames(features, speech, speech, speech, audio, speech)


def sliced(frames: Frames, first: int, end: int | None, hop: int) -> Frames:
    """The bare frames from `first` up to `end`. The audio may be a little ahead of the frames, or behind them."""
    audio = frames.audio[first * hop : None if end is None else end * hop]
    return bare_frames(frames.features[first:end], frames.speech[first:end], audio)


def _appended(held: Frames, more: Frames) -> Frames:
    """Only what a recognizer reads is joined, which is quicker than `Frames.join`."""
    speech = np.concatenate([held.speech, more.speech])
    features = np.concatenate([held.features, more.features]) if len(held) else more.features
    return bare_frames(features, speech, np.concatenate([held.audio, more.audio]))


def hop_of(config: Config) -> int:
    return round(config.output_rate * FRAME_SHIFT)


class Cutter:
    """Each frame comes out once, in order, as soon as it is known whether an utterance has it.

    Unless it `leaves_gaps`, each utterance begins where the last ended, and no frame waits.
    """

    def __init__(self, config: Config, rules: TurnRules, leaves_gaps: bool = True) -> None:
        self.endpointer = Endpointer(rules, config.output_rate if config.audio else None)
        self._hop = hop_of(config)
        self._leaves_gaps = leaves_gaps
        self.restart(0)

    def restart(self, frame: int) -> None:
        """Drop what is held, and give the next frame that position."""
        self.endpointer.restart(frame)
        self._held = NO_FRAMES
        self._first = frame  # The position of the first frame that is held.
        self._last_end = frame  # The position at which the last utterance ended.

    def hear(self, frames: Frames, is_audible: NDArray[np.bool_] | None = None) -> list[Step]:
        endpointer = self.endpointer
        self._held = _appended(self._held, frames)
        steps = self._cut_at(endpointer.push(frames.speech, to_int16(frames.audio), is_audible))
        if endpointer.is_open:
            steps.append(Part(self._take(endpointer.end)))
        elif self._leaves_gaps:
            steps.append(Gap(self._take(endpointer.start)))
        elif endpointer.frame - self._last_end < MAX_UTTERANCE_FRAMES:
            steps.append(Part(self._take(None)))
        else:
            steps.append(self._last_part(None))
        return steps

    def close(self) -> list[Step]:
        """End the open utterance, or else an empty one. The last step is its last part. Call `restart` to go on."""
        edges = self.endpointer.close()
        if edges:
            end = edges[-1].frame
            return [*edges, self._last_part(end if end < self.endpointer.frame else None)]
        if self._leaves_gaps:
            return [Gap(self._take(None)), Part(NO_FRAMES, is_last=True)]
        return [self._last_part(None)]

    def align_audio(self) -> None:
        """Give the frames that are held exactly their own length of audio, before others that do not follow on."""
        audio = self._held.audio
        if len(audio):
            wanted = len(self._held) * self._hop
            self._held.audio = np.pad(audio, (0, max(wanted - len(audio), 0)))[:wanted]

    def _cut_at(self, edges: list[Edge]) -> list[Step]:
        steps: list[Step] = []
        for edge in edges:
            if edge.kind == "opened" and self._leaves_gaps:
                steps.append(Gap(self._take(edge.frame)))
            steps.append(edge)
            if edge.kind == "closed":
                steps.append(self._last_part(edge.frame))
        return steps

    def _last_part(self, end: int | None) -> Part:
        frames = self._take(end)
        self._last_end = self._first
        return Part(frames, is_last=True)

    def _take(self, end: int | None) -> Frames:
        """Remove and return the frames before that position. None takes all of them, and all the audio."""
        if end is None:
            taken = self._held
            self._held = NO_FRAMES
        else:
            count = max(end - self._first, 0)
            taken = sliced(self._held, 0, count, self._hop)
            self._held = sliced(self._held, count, None, self._hop)
        self._first += len(taken)
        return taken

"""Have any recognizer hear several talkers one at a time, and say who spoke.

While there is one talker, the recognizer gets the mono signal, as it does with no split. Once a second has spoken, all
that is not yet answered comes from the talkers' own signals: their utterances, end to end, in order of onset.
So one session serves any number of talkers, and it hears nothing of the time in which each is silent. A recording is
still heard as a whole, since a short answer is misheard without its question.
"""

from collections.abc import AsyncIterator
from dataclasses import replace

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.base import (
    TIME_FIELDS,
    RecognitionOptions,
    Recognizer,
    Result,
    Session,
    duration_of,
    has_speakers,
)
from evenvoice.recognizers.mono import MonoSession
from evenvoice.recognizers.segmentation.cutter import Step, hop_of
from evenvoice.recognizers.segmentation.endpoints import HARD_LIMIT_FRAMES, MAX_UTTERANCE_FRAMES, frames_in
from evenvoice.recognizers.segmentation.succession import Succession, segment_of
from evenvoice.recognizers.segmentation.turns import Utterance, Utterances, silence_after

_GAP_FRAMES = 60  # Between two utterances. With their own margins, that is a pause at which any endpointer cuts.


class TalkersSession:
    def __init__(self, mono: MonoSession, recognizer: Recognizer, config: Config, options: RecognitionOptions) -> None:
        self._mono: MonoSession | None = mono  # Hears the mono signal, until a second talker speaks.
        self._session: Session | None = None  # Hears the talkers' own signals, from then on.
        self._recognizer = recognizer
        self._config = config
        self._options = options
        self._utterances = Utterances(config, options.rules)
        self._clock: Seconds = 0
        self._answered = 0  # No words are owed for the mono signal before this frame.
        self._succession = Succession()
        self._latest: Frames | None = None  # The last frames that `_session` was given, from which a gap is made.

    async def accept(self, frames: Frames, steps: list[Step]) -> AsyncIterator[Result]:
        """The `steps` are the mono signal's."""
        self._clock += duration_of(frames, self._config)
        self._utterances.add(frames)
        if self._mono and self._utterances.talkers > 1:
            await self._split(self._mono)
        if self._mono:
            self._forget_withheld()
            async for result in self._mono.accept(frames, steps):
                yield self._of_one_talker(result)
        elif self._session:
            async for result in self._give_queue(self._session):
                if not result.final or result.text or result.warnings or result.withheld:
                    yield result

    async def end_utterance(self, steps: list[Step]) -> AsyncIterator[Result]:
        self._utterances.close(self._clock)
        if self._mono:
            async for result in self._mono.end_utterance(steps):
                yield self._of_one_talker(result)
            self._utterances.queue.clear()
        elif self._session:
            async for result in self._give_queue(self._session):
                yield result
            yield await self._finish(self._session)

    async def keep_alive(self) -> None:
        if current := self._mono or self._session:
            await current.keep_alive()

    async def close(self) -> None:
        if current := self._mono or self._session:
            await current.close()

    async def _split(self, mono: MonoSession) -> None:
        """Give up the mono signal's open utterance. A recognizer of finished pieces has not yet been sent it."""
        self._mono = None
        self._utterances.drop_before(self._answered)
        await mono.close()
        self._session = await self._recognizer.open(self._config, _for_utterances(self._options))

    def _forget_withheld(self) -> None:
        """Withheld sound gets no result, so drop what a live stream has queued from before any open utterance."""
        oldest = frames_in(self._clock) - HARD_LIMIT_FRAMES
        if not self._options.whole and self._utterances.first_unanswered < oldest - MAX_UTTERANCE_FRAMES:
            self._utterances.drop_before(oldest)

    def _of_one_talker(self, result: Result) -> Result:
        """Label a result of the mono signal. A recognizer's own labels stand, since two people may share a place."""
        if not result.final or result.answered is None:
            return result
        self._answered = frames_in(result.answered)
        heard = [each for each in self._utterances.queue if each.start < min(self._answered, each.end)]
        if heard and not has_speakers(result):
            speaker = max(heard, key=lambda utterance: len(utterance.spoken)).speaker
            segments = result.segments
            if result.text and not segments:
                speech_end = min(max(each.spoken.stop for each in heard), self._answered)
                segments = [segment_of(result.text, result.words, range(heard[0].spoken.start, speech_end))]
            result = replace(result, segments=[each | {"speaker": speaker} for each in segments], talkers=1)
        self._utterances.drop_before(self._answered)
        return result

    async def _give_queue(self, session: Session) -> AsyncIterator[Result]:
        """The first utterance is heard as it comes, and gives any partial results. The others wait for its end."""
        queue = self._utterances.queue
        while queue:
            utterance = queue[0]
            if parts := utterance.take():
                self._latest = Frames.join(parts)
                for result in await self._give(session, utterance, self._latest):
                    if result.final or not utterance.is_closed:
                        yield result
            if not utterance.is_closed:
                break
            queue.pop(0)
            if not self._options.whole:
                yield await self._finish(session)
            elif self._latest is not None:
                gap = silence_after(self._latest, _GAP_FRAMES, hop_of(self._config))
                for result in await self._give(session, utterance, gap):
                    yield result

    async def _give(self, session: Session, utterance: Utterance, frames: Frames) -> list[Result]:
        self._succession.add(utterance, duration_of(frames, self._config))
        return [self._of_several(result) for result in await session.accept(frames)]

    async def _finish(self, session: Session) -> Result:
        result = self._of_several(await session.end_utterance())
        self._succession.clear()
        return result

    def _of_several(self, result: Result) -> Result:
        answered = self._utterances.first_unanswered * FRAME_SHIFT
        return replace(self._succession.labelled(result), talkers=self._utterances.talkers, answered=answered)


def _for_utterances(options: RecognitionOptions) -> RecognitionOptions:
    """The options for utterances that are already cut. In a recording, only a word's time says whose it is."""
    if not (options.whole and (options.speakers or options.segments)):
        return replace(options, whole=True)
    native = {
        protocol: {name: value for name, value in fields.items() if name not in TIME_FIELDS}
        for protocol, fields in options.native.items()
    }
    return replace(options, words=True, segments=True, speakers=True, native=native)

"""Have any recognizer hear several talkers one at a time, and say who spoke.

While there is one talker, the recognizer gets the mono signal, as it does with no split. Once a second has spoken, all
that is not yet answered comes from the talkers' own signals: their utterances, end to end, as they began.
So one session serves any number of talkers, and it hears nothing of the time in which each is silent. A recording is
still heard as a whole, since a short answer is misheard without its question.
"""

from dataclasses import replace

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames
from evenvoice.errors import RecognizerError
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.base import RecognitionOptions, Recognizer, Result, Session, duration_of, joined
from evenvoice.recognizers.segmentation.endpoints import MAX_UTTERANCE_FRAMES
from evenvoice.recognizers.segmentation.succession import Succession, segment_of
from evenvoice.recognizers.segmentation.turns import Utterance, Utterances, silence_after

_GAP_FRAMES = 60  # Between two utterances. With their own margins, that is a pause at which any endpointer cuts.
_ASKING_FOR_TIMES = ("response_format", "timestamp_granularities[]")  # A client's own fields.


class TalkersSession:
    def __init__(self, session: Session, recognizer: Recognizer, config: Config, options: RecognitionOptions) -> None:
        self._session = session
        self._is_open = True
        self._recognizer = recognizer
        self._config = config
        self._options = options
        self._utterances = Utterances(config.output_rate)
        self._is_split = False
        self._failure: RecognizerError | None = None
        self._clock: Seconds = 0
        self._answered = 0  # Frames of the mono signal.
        self._succession = Succession()
        self._latest: Frames | None = None  # That the session has been given.
        self._hop = round(config.output_rate * FRAME_SHIFT)

    async def accept(self, frames: Frames) -> list[Result]:
        self._raise_any_failure()
        self._clock += duration_of(frames, self._config)
        self._utterances.add(frames)
        if not self._is_split and self._utterances.talkers > 1:
            await self._split()
        if self._is_split:
            return await self._recognize_queue()
        self._forget_withheld()
        return [self._of_one_talker(result) for result in await self._session.accept(frames)]

    async def end_utterance(self) -> Result:
        self._utterances.close(self._clock)
        if self._is_split:
            self._raise_any_failure()
            results = await self._recognize_queue()
            self._raise_any_failure()
            return joined([*results, await self._finish()])
        result = self._of_one_talker(await self._session.end_utterance())
        self._utterances.queue.clear()
        return result

    async def keep_alive(self) -> None:
        await self._session.keep_alive()

    async def close(self) -> None:
        if self._is_open:
            await self._session.close()

    async def _split(self) -> None:
        """The mono signal's open utterance is given up. A recognizer of whole files has not been sent it."""
        self._is_split = True
        self._utterances.drop_before(self._answered)
        await self._session.close()
        self._is_open = False
        self._session = await self._recognizer.open(self._config, _for_utterances(self._options))
        self._is_open = True

    def _raise_any_failure(self) -> None:
        if self._failure:
            raise self._failure

    def _forget_withheld(self) -> None:
        """A live session gives no result for sound that it withholds, and is never longer over an utterance."""
        oldest = round(self._clock / FRAME_SHIFT) - 2 * MAX_UTTERANCE_FRAMES
        if not self._options.whole and self._utterances.first_unanswered < oldest - MAX_UTTERANCE_FRAMES:
            self._utterances.drop_before(oldest)

    def _of_one_talker(self, result: Result) -> Result:
        """The recognizer's own speakers stand, since it may tell apart two people at one place."""
        if not result.final or result.answered is None:
            return result
        self._answered = round(result.answered / FRAME_SHIFT)
        heard = [each for each in self._utterances.queue if each.start < min(self._answered, each.end)]
        if heard and not any("speaker" in segment for segment in result.segments):
            speaker = max(heard, key=lambda utterance: len(utterance.spoken)).speaker
            spoken = range(heard[0].spoken.start, min(max(each.spoken.stop for each in heard), self._answered))
            segments = result.segments or [segment_of(result.text, result.words, spoken)] * bool(result.text)
            result = replace(result, segments=[each | {"speaker": speaker} for each in segments], talkers=1)
        self._utterances.drop_before(self._answered)
        return result

    async def _recognize_queue(self) -> list[Result]:
        """If the recognizer fails, the words that it gave before are returned, and the next call fails."""
        results: list[Result] = []
        try:
            await self._give_queue(results)
        except RecognizerError as error:
            if not any(result.final and result.text for result in results):
                raise
            self._failure = error
        finals = [result for result in results if result.final and (result.text or result.warnings or result.withheld)]
        return finals + [result for result in results[-1:] if not result.final]

    async def _give_queue(self, results: list[Result]) -> None:
        """The first utterance is heard as it comes, and gives any partial results. The others wait for its end."""
        queue = self._utterances.queue
        while queue:
            utterance = queue[0]
            if parts := utterance.take():
                self._latest = Frames.join(parts)
                results += await self._give(utterance, self._latest)
            if not utterance.is_closed:
                break
            queue.pop(0)
            if not self._options.whole:
                results.append(await self._finish())
            elif self._latest is not None:
                results += await self._give(utterance, silence_after(self._latest, _GAP_FRAMES, self._hop))

    async def _give(self, utterance: Utterance, frames: Frames) -> list[Result]:
        self._succession.add(utterance, duration_of(frames, self._config))
        return [self._of_several(result) for result in await self._session.accept(frames)]

    async def _finish(self) -> Result:
        result = self._of_several(await self._session.end_utterance())
        self._succession.clear()
        return result

    def _of_several(self, result: Result) -> Result:
        answered = self._utterances.first_unanswered * FRAME_SHIFT
        return replace(self._succession.labelled(result), talkers=self._utterances.talkers, answered=answered)


def _for_utterances(options: RecognitionOptions) -> RecognitionOptions:
    """They are already cut. In a recording, only the words' times can say whose each is."""
    if not (options.whole and (options.speakers or options.segments)):
        return replace(options, whole=True)
    native = {
        protocol: {name: value for name, value in fields.items() if name not in _ASKING_FOR_TIMES}
        for protocol, fields in options.native.items()
    }
    return replace(options, words=True, segments=True, speakers=True, native=native)

"""Turn a stream's or a recording's frames into words, with any recognizer.

The work has two halves. `cut` finds the turns, and is quick. `recognize` waits for the recognizer. So a live connection
can cut its audio as that comes, and recognize it behind.
"""

from collections.abc import AsyncIterator
from dataclasses import replace
from typing import NamedTuple

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames, seconds_of
from evenvoice.errors import RecognizerError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import RecognitionOptions, Recognizer, Result, Session, joined
from evenvoice.recognizers.mono import MonoSession
from evenvoice.recognizers.segmentation.cutter import NO_FRAMES, Cutter, Part, Step
from evenvoice.recognizers.segmentation.endpoints import Edge
from evenvoice.recognizers.talkers import TalkersSession


class Cut(NamedTuple):
    """What the first half hands to the second."""

    frames: Frames | None  # None after a flush.
    steps: list[Step]

    @property
    def edges(self) -> list[Edge]:
        """The endpointer's edges. Their `frame` counts from the last flush."""
        return [step for step in self.steps if isinstance(step, Edge)]


class Transcriber:
    def __init__(self, session: Session, recognizer: Recognizer, config: Config, options: RecognitionOptions) -> None:
        self._cutter = None if options.whole else Cutter(config, options.rules, leaves_gaps=session.withholds)
        mono = MonoSession(session, config)
        self._session = TalkersSession(mono, recognizer, config, options) if config.split else mono
        self._is_focused = config.focus == "near"
        self._kept: Seconds = 0  # Speech since the last flush that the focus kept.
        self._dropped: Seconds = 0  # Speech since the last flush that it took for a bystander's.
        self._failure: RecognizerError | None = None

    def cut(self, frames: Frames) -> Cut:
        return Cut(frames, self._cutter.hear(frames) if self._cutter else [Part(frames)])

    def cut_at_flush(self) -> Cut:
        if not self._cutter:
            return Cut(None, [Part(NO_FRAMES, is_last=True)])
        steps = self._cutter.close()
        self._cutter.restart(0)
        return Cut(None, steps)

    async def recognize(self, cut: Cut) -> AsyncIterator[Result]:
        """Call it for each cut, in order. A flush's cut gives exactly one final result."""
        if cut.frames is None:
            results = [result async for result in self._session.end_utterance(cut.steps)]
            yield self._with_focus_warning(joined(results))
            return
        if self._is_focused:
            self._kept += seconds_of(cut.frames.speech)
            self._dropped += seconds_of(cut.frames.dropped)
        async for result in self._session.accept(cut.frames, cut.steps):
            yield result

    async def accept(self, frames: Frames) -> list[Result]:
        """`cut` and `recognize`. Words that came before a failure are returned, and then the next call raises it."""
        if self._failure:
            raise self._failure
        results: list[Result] = []
        try:
            async for result in self.recognize(self.cut(frames)):
                results.append(result)
        except RecognizerError as error:
            if not joined(results).text:
                raise
            self._failure = error
        return results

    async def end_utterance(self) -> Result:
        """`cut_at_flush` and `recognize`."""
        if self._failure:
            raise self._failure
        (result,) = [result async for result in self.recognize(self.cut_at_flush())]
        return result

    async def keep_alive(self) -> None:
        await self._session.keep_alive()

    async def close(self) -> None:
        await self._session.close()

    def _with_focus_warning(self, result: Result) -> Result:
        kept = self._kept
        dropped = self._dropped
        self._kept = 0
        self._dropped = 0
        if dropped <= kept:
            return result
        warning = (
            f"The focus took {dropped:.1f} s of the {kept + dropped:.1f} s of speech for a bystander's, "
            "and dropped them. If that voice is wanted, use focus=all."
        )
        return replace(result, warnings=[*result.warnings, warning])


async def open_transcriber(recognizer: Recognizer, config: Config, options: RecognitionOptions) -> Transcriber:
    return Transcriber(await recognizer.open(config, options), recognizer, config, options)

"""Have a recognizer hear the utterances of one signal, and put its times on the stream's clock."""

from collections.abc import AsyncIterator
from dataclasses import replace

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Result, Session, duration_of, joined, shifted
from evenvoice.recognizers.segmentation.cutter import Gap, Part, Step


class MonoSession:
    def __init__(self, session: Session, config: Config) -> None:
        self._session = session
        self._config = config
        self._skipped: Seconds = 0  # All the audio that was withheld: the stream's clock less the recognizer's.
        self._withheld: Seconds = 0  # The part of that since the last final result.
        self._is_turn = False  # Whether the open utterance is a turn, and not just doubtful sound.

    async def accept(self, frames: Frames, steps: list[Step]) -> AsyncIterator[Result]:
        """A turn always ends in a final result, but a doubtful utterance only if it has words."""
        async for result in self._follow(steps, is_flush=False):
            yield result

    async def end_utterance(self, steps: list[Step]) -> AsyncIterator[Result]:
        async for result in self._follow(steps, is_flush=True):
            yield result

    async def keep_alive(self) -> None:
        await self._session.keep_alive()

    async def close(self) -> None:
        await self._session.close()

    async def _follow(self, steps: list[Step], is_flush: bool) -> AsyncIterator[Result]:
        for step in steps:
            if isinstance(step, Gap):
                seconds = duration_of(step.frames, self._config)
                self._skipped += seconds
                self._withheld += seconds
            elif isinstance(step, Part):
                async for result in self._give(step, is_flush):
                    yield result
            elif step.kind == "started":
                self._is_turn = True

    async def _give(self, part: Part, is_flush: bool) -> AsyncIterator[Result]:
        results = await self._session.accept(part.frames) if duration_of(part.frames, self._config) else []
        if not part.is_last:
            for result in results:
                yield self._on_stream_clock(result)
            return
        result = joined([*results, await self._session.end_utterance()])
        if is_flush or self._is_turn or result.text or result.warnings:
            yield self._on_stream_clock(result)
        else:
            self._withheld += result.withheld
        self._is_turn = False

    def _on_stream_clock(self, result: Result) -> Result:
        if not result.final or not (self._skipped or self._withheld):
            return result
        withheld = self._withheld
        self._withheld = 0
        return replace(
            result,
            words=shifted(result.words, self._skipped),
            segments=shifted(result.segments, self._skipped),
            answered=None if result.answered is None else result.answered + self._skipped,
            withheld=result.withheld + withheld,
        )

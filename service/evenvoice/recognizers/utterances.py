"""A session with a recognizer that takes a whole utterance at a time.

A stretch without speech is not sent, since Whisper invents words for it.
"""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from evenvoice.engine.frames import Frames
from evenvoice.engine.samples import to_pcm
from evenvoice.presets import FRAME_SHIFT
from evenvoice.recognizers.base import Result, Timed, moved
from evenvoice.recognizers.endpoints import Endpointer, Pace

WIDTH = 2
"""Bytes in a sample."""


class UtteranceSession:
    """`transcribe` gets an utterance's samples as bytes, and gives times from its start."""

    def __init__(self, transcribe: Callable[[bytes], Awaitable[Result]], rate: int, pace: Pace) -> None:
        self._transcribe, self._pace, self._ends = transcribe, pace, Endpointer(pace)
        self._per_second, self._per_frame = WIDTH * rate, WIDTH * round(rate * FRAME_SHIFT)
        self._held = bytearray()
        self._taken = self._origin = 0  # The stream's bytes before those held, and before the endpointer's frame 0.

    def _take(self, frame: int) -> bytes:
        """What is held from before that frame."""
        taken = bytes(self._held[: self._origin + frame * self._per_frame - self._taken])
        del self._held[: len(taken)]
        self._taken += len(taken)
        return taken

    async def _recognize(self, end: int) -> Result:
        self._take(self._ends.start)
        start, samples = self._taken / self._per_second, self._take(end)
        self._ends.close()
        result, seconds = await self._transcribe(samples), len(samples) / self._per_second

        def placed(items: list[Timed]) -> list[Timed]:
            return moved([item | {e: min(max(item[e], 0), seconds) for e in ("start", "end")} for item in items], start)

        all_of_it = [{"start": 0, "end": seconds, "text": result.text}] if result.text else []
        return replace(result, words=placed([*result.words]), segments=placed([*result.segments] or all_of_it))

    async def accept(self, frames: Frames) -> list[Result]:
        self._held += to_pcm(frames.audio)
        results = [
            await self._recognize(self._ends.frame) for speech in frames.speech.tolist() if self._ends.step(speech)
        ]
        self._take(self._ends.start)
        return results

    async def keep_alive(self) -> None:
        """No connection is open between utterances."""

    async def end_utterance(self) -> Result:
        end = self._ends.frame + len(self._held)  # Past the last sample, which the last frame may fall short of.
        result = await self._recognize(end) if self._ends.open else Result("", final=True)
        self._take(end)
        self._origin, self._ends = self._taken, Endpointer(self._pace)
        return result

    async def close(self) -> None:
        self._held.clear()

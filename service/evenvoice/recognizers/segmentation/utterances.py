"""Sessions with a recognizer that takes a finished piece of audio at a time.

A recording goes whole, and a live stream an utterance at a time. Audio that surely holds no speech is withheld, since
Whisper invents words for it, and the result says how much was.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace

from evenvoice.engine.frames import Frames
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.base import RecognitionOptions, Result, Session, TooLargeError, joined, moved
from evenvoice.recognizers.segmentation.activity import RECORDING_DB, UTTERANCE_DB, Activity, Samples
from evenvoice.recognizers.segmentation.endpoints import LONGEST, Endpointer
from evenvoice.recognizers.segmentation.pieces import Backlog, Piece
from evenvoice.recognizers.settings import MEGABYTE, RecognizerSettings

Transcribe = Callable[[Samples, int, RecognitionOptions], Awaitable[Result]]
"""One request, given the samples and their rate. Its result's times are from the first sample."""

_FLAC_SHARE = 0.65  # Of 16-bit samples' size. Noisy speech seldom takes more.
_SHORTEST_CUT: Seconds = 8  # A piece that is shorter and still too large is an error: its halves would have no context.
_LONGEST_LEAD_IN = 300  # Frames that a live utterance keeps before the first that may be speech.


def session(
    transcribe: Transcribe,
    settings: RecognizerSettings,
    rate: int,
    options: RecognitionOptions,
    gives_times: bool = True,
) -> Session:
    return (_Recording if options.whole else _Live)(transcribe, settings, rate, options, gives_times)


class _Session:
    def __init__(
        self,
        transcribe: Transcribe,
        settings: RecognizerSettings,
        rate: int,
        options: RecognitionOptions,
        gives_times: bool,
    ) -> None:
        self._transcribe, self._settings, self._rate = transcribe, settings, rate
        self._options, self._gives_times = options, gives_times
        self._backlog, self._ends, self._activity = Backlog(rate), Endpointer(), Activity(rate)
        self._withheld: Seconds = 0  # Since the last result.

    async def _worth_sending(self, piece: Piece, least_db: float) -> range:
        """The frames that may be speech, or all if the operator says so. With none, the piece counts as withheld."""
        if not self._settings.withhold:
            return range(len(piece.speech) + bool(len(piece.samples)))
        spoken = await asyncio.to_thread(piece.spoken, least_db)
        self._withheld += 0 if spoken else piece.seconds
        return spoken

    async def _send(self, piece: Piece, options: RecognitionOptions) -> list[Result]:
        """In as few requests as the upstream allows."""
        results: list[Result] = []
        while True:
            try:
                result = await self._transcribe(piece.samples, self._rate, options)
            except TooLargeError:
                if piece.seconds < _SHORTEST_CUT:
                    raise
                cut = await asyncio.to_thread(piece.quietest, len(piece.speech) // 3, len(piece.speech) * 2 // 3)
                results += await self._send(piece.part(0, cut), options)
                piece = piece.part(cut)
                continue
            if result.heard is None:
                return [*results, await _placed(result, piece, self._options)]
            cut = max(round(result.heard / FRAME_SHIFT), 1)
            results.append(await _placed(result, piece.part(0, cut), self._options))
            if not await self._worth_sending(piece := piece.part(cut), UTTERANCE_DB):
                return results

    def _answer(self, results: list[Result]) -> Result:
        withheld, self._withheld = self._withheld, 0
        return replace(joined(results), withheld=withheld)

    async def keep_alive(self) -> None:
        """No connection is open between requests."""

    async def close(self) -> None:
        self._backlog = Backlog(self._rate)


class _Recording(_Session):
    async def accept(self, frames: Frames) -> list[Result]:
        self._backlog.add(frames)
        seconds = self._settings.upstream_max_mb * MEGABYTE / _FLAC_SHARE / (2 * self._rate)
        longest, results = round(max(seconds, _SHORTEST_CUT) / FRAME_SHIFT), []
        while len(self._backlog) > longest:
            cut = await asyncio.to_thread(self._backlog.peek(longest).quietest, longest * 3 // 4, longest)
            results.append(await self._recognize(self._backlog.take(cut)))
        return results

    async def end_utterance(self) -> Result:
        return await self._recognize(self._backlog.take())

    async def _recognize(self, piece: Piece) -> Result:
        """If the client needs times and the upstream gives none, the only way to them is to send each utterance."""
        if not await self._worth_sending(piece, RECORDING_DB):
            return self._answer([])
        results = await self._send(piece, self._options) if self._gives_times else []
        if results and not any(result.estimated_times for result in results):
            return self._answer(results)
        parts = await asyncio.to_thread(piece.utterances) if self._options.segments else [piece]
        if len(parts) > 1 or not results:
            results = [Result("", final=True, native=result.native) for result in results]  # They were paid for.
            for part in parts:
                results += await self._send(part, replace(self._options, words=False, segments=False))
        return self._answer(results)


class _Live(_Session):
    async def accept(self, frames: Frames) -> list[Result]:
        sounds = self._activity.push(self._backlog.add(frames), len(frames.speech))
        ends, results = self._ends, []
        first = ends.frame + len(sounds) - len(self._backlog)  # The backlog's.
        for speech, sound in zip(frames.speech.tolist(), sounds, strict=True):
            overdue = not (ends.open or self._settings.withhold) and ends.frame - first >= LONGEST
            if ends.step(speech, sound) or overdue:
                self._drop(ends.start - first)
                length, first = ends.frame - (ends.start if self._settings.withhold else first), ends.frame
                ends.close()
                if sent := await self._recognize(self._backlog.take(length)):
                    results.append(self._answer(sent))
        self._drop(ends.start - first)
        return results

    async def end_utterance(self) -> Result:
        piece, self._ends, self._activity = self._backlog.take(), Endpointer(), Activity(self._rate)
        return self._answer(await self._recognize(piece))

    def _drop(self, frames: int) -> None:
        if self._settings.withhold and frames > 0:
            self._withheld += self._backlog.take(frames).seconds

    async def _recognize(self, piece: Piece) -> list[Result]:
        if not (spoken := await self._worth_sending(piece, UTTERANCE_DB)):
            return []
        start = max(spoken.start - _LONGEST_LEAD_IN, 0)
        self._withheld += start * FRAME_SHIFT
        return await self._send(piece.part(start), self._options)


async def _placed(result: Result, piece: Piece, options: RecognitionOptions) -> Result:
    """On the stream's clock. If segments are wanted and there are none, what was spoken in the piece is one."""
    if result.text and options.segments and not result.segments:
        spoken = await asyncio.to_thread(piece.spoken, UTTERANCE_DB)
        start, end = (spoken.start * FRAME_SHIFT, spoken.stop * FRAME_SHIFT) if spoken else (0, piece.seconds)
        result = replace(result, segments=[{"start": start, "end": end, "text": result.text}], estimated_times=True)
    elif options.subtitles:
        result = replace(result, segments=await asyncio.to_thread(piece.fitted, result.segments))
    words, segments = (moved(items, piece.start, piece.seconds) for items in (result.words, result.segments))
    return replace(result, words=words, segments=segments, heard=None)

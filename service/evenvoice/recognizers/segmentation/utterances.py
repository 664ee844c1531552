"""Sessions with a recognizer that takes a finished piece of audio at a time.

It is sent all that has come when the utterance ends, which for a recording is at its end. Audio that surely holds no
speech is withheld, since Whisper invents words for it, and the result says how much was.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace

from evenvoice.config import Config, target_of
from evenvoice.engine.stream.frames import Frames
from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.base import RecognitionOptions, Result, TooLargeError, joined, shifted
from evenvoice.recognizers.segmentation.activity import Samples
from evenvoice.recognizers.segmentation.pieces import Backlog, Piece
from evenvoice.recognizers.settings import MEGABYTE, RecognizerSettings

# Makes one request, given the samples and their rate. Its result's times count from the first sample.
Transcribe = Callable[[Samples, int, RecognitionOptions], Awaitable[Result]]

_FLAC_SHARE = 0.65  # FLAC's size over that of 16-bit PCM. Noisy speech seldom takes more.
MIN_SPLITTABLE: Seconds = 8  # A shorter piece that is too large is an error, since its halves would lack context.
_MAX_LEAD_IN_FRAMES = 300  # Kept before the first frame of a live utterance that may be speech.


class NoTimesError(Exception):
    """Raised by `Transcribe` for a whole recording that needs times, if the upstream is known to give none."""


class PieceSession:
    def __init__(
        self,
        transcribe: Transcribe,
        settings: RecognizerSettings,
        config: Config,
        options: RecognitionOptions,
        gives_times: bool = True,
        longest: Seconds | None = None,
    ) -> None:
        """Unless the `longest` piece is given, it is as long as the upstream's limit on a request allows."""
        self.options = options
        self.withholds = settings.withhold
        self._transcribe = transcribe
        self._rate = rate = config.output_rate
        self._raises_quiet = config.audio and target_of(config) == "neural" and config.noise != "none"
        self._gives_times = gives_times
        seconds = longest or settings.upstream_max_mb * MEGABYTE / _FLAC_SHARE / (2 * rate)
        self._longest = round(max(seconds, MIN_SPLITTABLE) / FRAME_SHIFT)  # Frames in a request.
        self._backlog = Backlog(rate)
        self._withheld: Seconds = 0  # Since the last result.

    async def accept(self, frames: Frames) -> list[Result]:
        self._backlog.add(frames)
        longest, results = self._longest, []
        while len(self._backlog) > longest:
            cut = await asyncio.to_thread(self._backlog.peek(longest).quietest, longest * 3 // 4, longest)
            results.append(await self._recognize(self._backlog.take(cut)))
        return results

    async def end_utterance(self) -> Result:
        return await self._recognize(self._backlog.take())

    async def keep_alive(self) -> None:
        """No connection is open between requests."""

    async def close(self) -> None:
        self._backlog = Backlog(self._rate)

    async def _recognize(self, piece: Piece) -> Result:
        """If the client needs times and the upstream gives none, each utterance is sent in a request of its own."""
        if not (spoken := await self._frames_to_send(piece)):
            return self._answer([])
        if not self.options.whole:
            start = max(spoken.start - _MAX_LEAD_IN_FRAMES, 0)
            self._withheld += start * FRAME_SHIFT
            return self._answer(await self._send(piece.part(start), self.options))
        results: list[Result] = []
        with suppress(NoTimesError):
            results = await self._send(piece, self.options) if self._gives_times else []
        if results and not any(result.estimated_times for result in results):
            return self._answer(results)
        parts = await asyncio.to_thread(piece.utterances) if self.options.segments else [piece]
        if len(parts) > 1 or not results:
            results = [Result("", final=True, native=result.native) for result in results]  # Keep their usage.
            for part in parts:
                results += await self._send(part, replace(self.options, words=False, segments=False))
        return self._answer(results)

    async def _frames_to_send(self, piece: Piece) -> range:
        """The frames that may be speech, or all if the operator says so. With none, the piece counts as withheld."""
        if not self.withholds:
            return range(len(piece.speech) + bool(len(piece.samples)))
        spoken = await asyncio.to_thread(piece.spoken)
        self._withheld += 0 if spoken else piece.seconds
        return spoken

    async def _send(self, piece: Piece, options: RecognitionOptions) -> list[Result]:
        """Send a piece whole if possible. Split it if it is too large, and resend what the upstream did not consume."""
        results: list[Result] = []
        while True:
            try:
                result = await self._request(piece, options)
            except TooLargeError:
                if piece.seconds < MIN_SPLITTABLE:
                    raise
                cut = await asyncio.to_thread(piece.quietest, len(piece.speech) // 3, len(piece.speech) * 2 // 3)
                results += await self._send(piece.part(0, cut), options)
                piece = piece.part(cut)
                continue
            if result.consumed is None:
                return [*results, await _with_stream_times(result, piece, self.options)]
            cut = max(round(result.consumed / FRAME_SHIFT), 1)
            results.append(await _with_stream_times(result, piece.part(0, cut), self.options))
            if not await self._frames_to_send(piece := piece.part(cut)):
                return results

    async def _request(self, piece: Piece, options: RecognitionOptions) -> Result:
        """Its times count from the piece's start."""
        samples = await asyncio.to_thread(piece.raised) if self._raises_quiet else piece.samples
        return await self._transcribe(samples, self._rate, options)

    def _answer(self, results: list[Result]) -> Result:
        withheld, self._withheld = self._withheld, 0
        return replace(joined(results), withheld=withheld, answered=self._backlog.start)


async def _with_stream_times(result: Result, piece: Piece, options: RecognitionOptions) -> Result:
    """Shift the times to the stream's clock. If wanted segments are missing, the piece's speech becomes one."""
    if result.text and options.segments and not result.segments:
        spoken = await asyncio.to_thread(piece.spoken)
        start, end = (spoken.start * FRAME_SHIFT, spoken.stop * FRAME_SHIFT) if spoken else (0, piece.seconds)
        result = replace(result, segments=[{"start": start, "end": end, "text": result.text}], estimated_times=True)
    elif options.subtitles:
        result = replace(result, segments=await asyncio.to_thread(piece.fitted, result.segments))
    words, segments = (shifted(items, piece.start, piece.seconds) for items in (result.words, result.segments))
    return replace(result, words=words, segments=segments, consumed=None)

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
from evenvoice.recognizers.segmentation.activity import CLEAR_DB, Samples
from evenvoice.recognizers.segmentation.endpoints import frames_in
from evenvoice.recognizers.segmentation.pieces import Backlog, Piece
from evenvoice.recognizers.settings import MEGABYTE, RecognizerSettings

# Makes one request, given the samples and their rate. Its result's times count from the first sample.
Transcribe = Callable[[Samples, int, RecognitionOptions], Awaitable[Result]]

_FLAC_SHARE = 0.65  # FLAC's size over that of 16-bit PCM. Noisy speech seldom takes more.
_PCM_BYTES = 2  # In a sample.
MIN_SPLITTABLE: Seconds = 8  # A shorter piece that is too large is an error, since its halves would lack context.
_MAX_LEAD_IN_FRAMES = 300  # A live utterance is sent from this long before its first possible speech.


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
        self._rate = config.output_rate
        self._raises_quiet = config.audio and target_of(config) == "neural" and config.noise != "none"
        self._gives_times = gives_times
        seconds = longest or settings.upstream_max_mb * MEGABYTE / _FLAC_SHARE / (_PCM_BYTES * self._rate)
        self._longest = frames_in(max(seconds, MIN_SPLITTABLE))  # Frames in a request.
        self._backlog = Backlog(self._rate)
        self._withheld: Seconds = 0  # Since the last result.

    async def accept(self, frames: Frames) -> list[Result]:
        self._backlog.add(frames)
        results = []
        while len(self._backlog) > self._longest:  # Cut in the last quarter of what a request can hold.
            piece = self._backlog.peek(self._longest)
            cut = await asyncio.to_thread(piece.quietest, self._longest * 3 // 4, self._longest)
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
        spoken = await self._frames_to_send(piece)
        if not spoken:
            return self._answer([])
        if not self.options.whole:
            start = max(spoken.start - _MAX_LEAD_IN_FRAMES, 0)
            self._withheld += start * FRAME_SHIFT
            return self._answer(await self._send(piece.part(start), self.options))
        results: list[Result] = []
        if self._gives_times:
            with suppress(NoTimesError):
                results = await self._send(piece, self.options)
        if results and not any(result.estimated_times for result in results):
            return self._answer(results)
        parts = await asyncio.to_thread(piece.utterances) if self.options.segments else [piece]
        if len(parts) > 1 or not results:
            # The words of a first attempt are dropped, but it was paid for, so its `usage` is kept.
            results = [Result("", final=True, native=result.native) for result in results]
            for part in parts:
                results += await self._send(part, replace(self.options, words=False, segments=False))
        return self._answer(results)

    async def _frames_to_send(self, piece: Piece) -> range:
        """The frames that may be speech, or all if the operator says so. With none, the piece counts as withheld."""
        if not self.withholds:
            partial_frames = 1 if len(piece.samples) else 0  # Even samples that make no whole frame are sent.
            return range(len(piece.speech) + partial_frames)
        spoken = await asyncio.to_thread(piece.spoken)
        if not spoken:
            self._withheld += piece.seconds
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
                cut = await asyncio.to_thread(piece.quiet_middle)
                results += await self._send(piece.part(0, cut), options)
                piece = piece.part(cut)
                continue
            if result.consumed is None:
                return [*results, await _with_stream_times(result, piece, self.options)]
            cut = max(frames_in(result.consumed), 1)
            results.append(await _with_stream_times(result, piece.part(0, cut), self.options))
            piece = piece.part(cut)
            if not await self._frames_to_send(piece):
                return results

    async def _request(self, piece: Piece, options: RecognitionOptions) -> Result:
        """Make one request. The result's times count from the piece's start."""
        samples = await asyncio.to_thread(piece.raised) if self._raises_quiet else piece.samples
        return await self._transcribe(samples, self._rate, options)

    def _answer(self, results: list[Result]) -> Result:
        withheld = self._withheld
        self._withheld = 0
        return replace(joined(results), withheld=withheld, answered=self._backlog.start)


async def _with_stream_times(result: Result, piece: Piece, options: RecognitionOptions) -> Result:
    """Shift the times to the stream's clock. If wanted segments are missing, the piece's speech becomes one."""
    if result.text and options.segments and not result.segments:
        spoken = await asyncio.to_thread(piece.spoken, CLEAR_DB)
        start, end = (spoken.start * FRAME_SHIFT, spoken.stop * FRAME_SHIFT) if spoken else (0, piece.seconds)
        result = replace(result, segments=[{"start": start, "end": end, "text": result.text}], estimated_times=True)
    elif options.subtitles:
        result = replace(result, segments=await asyncio.to_thread(piece.fitted, result.segments))
    words = shifted(result.words, piece.start, piece.seconds)
    segments = shifted(result.segments, piece.start, piece.seconds)
    return replace(result, words=words, segments=segments, consumed=None)

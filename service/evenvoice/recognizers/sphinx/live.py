"""PocketSphinx on a live stream, which is cut into utterances by its speech probability."""

from itertools import groupby
from typing import Any

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import CEPSTRA, FRAME_SHIFT
from evenvoice.recognizers.base import UNKNOWN_WORD, RecognitionOptions, Result, Timed
from evenvoice.recognizers.segmentation.endpoints import Edge, Endpointer
from evenvoice.recognizers.sphinx.decoder import SphinxSettings
from evenvoice.recognizers.sphinx.dictionary import FILLER_MARKS, plain_word
from evenvoice.recognizers.sphinx.phrases import GARBAGE_PREFIX, phrase_decoder

_BLOCK_FRAMES = 50  # The most in one call, since PocketSphinx drops what overflows its live buffer.


class LiveDecoder:
    """Decodes one stream after another. Long pauses are not decoded at all."""

    def __init__(self, settings: SphinxSettings) -> None:
        self._general = settings.decoder()
        self._decoder = self._general
        self._started = False  # Whether the decoder is within an utterance.
        self.begin(RecognitionOptions())

    def begin(self, options: RecognitionOptions, frame: int = 0) -> None:
        """Start a stream at `frame`, dropping what is left of the last."""
        if self._started:
            self._decoder.end_utt()
        self._started = False
        self._endpointer = Endpointer(options.rules, frame=frame)
        self._decoder = phrase_decoder(options.phrase_list, self._general) if options.phrase_list else self._general
        self._waiting = np.empty((0, CEPSTRA), np.float32)  # The latest features, which are not yet decoded.
        self._start = frame  # The open utterance's first frame.

    def call(self, method: str, *arguments: Any) -> tuple[Any, int]:
        """That method's reply, and the frame from which a replacement decoder would then have to resume."""
        return getattr(self, method)(*arguments), self._endpointer.start

    def accept(self, features: Floats, speech: Floats) -> list[Result]:
        self._waiting = np.concatenate([self._waiting, features])
        results = self._follow(self._endpointer.push(speech))
        if not self._endpointer.is_open:
            self._take(self._endpointer.start)  # No utterance can have these, so they are dropped.
            return [*results, Result("", final=False)]
        return [*results, self._decode(self._endpointer.frame, last=False)]

    def end_utterance(self) -> Result:
        results = self._follow(self._endpointer.close())
        return results[0] if results else Result("", final=True, answered=self._endpointer.frame * FRAME_SHIFT)

    def _follow(self, edges: list[Edge]) -> list[Result]:
        results = []
        for kind, frame in edges:
            if kind == "opened":
                self._start = frame
                self._take(frame)
            elif kind == "closed":
                results.append(self._decode(frame, last=True))
        return results

    def _take(self, end: int) -> Floats:
        """Remove and return the waiting features before that frame."""
        count = len(self._waiting) - (self._endpointer.frame - end)
        rows, self._waiting = self._waiting[:count], self._waiting[count:]
        return rows

    def _decode(self, end: int, last: bool) -> Result:
        if not self._started:
            self._decoder.start_utt()
        self._started = not last
        rows = self._take(end)
        for start in range(0, len(rows), _BLOCK_FRAMES):
            self._decoder.process_cep(rows[start : start + _BLOCK_FRAMES].tobytes())
        if last:
            self._decoder.end_utt()
        words = self._timed_words()
        text = " ".join(word["word"] for word in words)
        if not last:
            return Result(text, final=False)
        return Result(text, True, words, language="english", answered=end * FRAME_SHIFT)

    def _timed_words(self) -> list[Timed]:
        """Consecutive phones of the garbage model become one unknown word."""
        spoken = [segment for segment in self._decoder.seg() or () if segment.word[0] not in FILLER_MARKS]
        spans = []  # Each word, with its first and its last segment.
        for is_garbage, group in groupby(spoken, lambda segment: segment.word.startswith(GARBAGE_PREFIX)):
            segments = list(group)
            if is_garbage:
                spans.append((UNKNOWN_WORD, segments[0], segments[-1]))
            else:
                spans += [(plain_word(segment.word), segment, segment) for segment in segments]
        return [
            {
                "word": word,
                "start": round((self._start + first.start_frame) * FRAME_SHIFT, 2),
                "end": round((self._start + last.end_frame + 1) * FRAME_SHIFT, 2),
                "conf": round(min(first.prob, 1.0), 4),
            }
            for word, first, last in spans
        ]

"""PocketSphinx on a live stream, which is cut into utterances by its speech probability."""

from itertools import groupby
from typing import Any

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import CEPSTRA, FRAME_SHIFT
from evenvoice.recognizers.base import RecognitionOptions, Result, Timed
from evenvoice.recognizers.segmentation.endpoints import Edge, Endpointer
from evenvoice.recognizers.sphinx.decoder import SphinxSettings
from evenvoice.recognizers.sphinx.dictionary import plain_word
from evenvoice.recognizers.sphinx.phrases import FILLER_PREFIX, UNKNOWN, phrase_decoder

_BLOCK_FRAMES = 50  # Handed over at once. PocketSphinx drops what overflows its live buffer.


class LiveDecoder:
    """Decodes one stream after another. Long pauses are not decoded at all."""

    def __init__(self, settings: SphinxSettings) -> None:
        self._general = self._decoder = settings.decoder()
        self._started = False
        self.begin(RecognitionOptions())

    def begin(self, options: RecognitionOptions, frame: int = 0) -> None:
        """Start a stream at `frame`, dropping what is left of the last."""
        if self._started:
            self._decoder.end_utt()
        self._started, self._endpointer = False, Endpointer(options.rules, frame=frame)
        self._decoder = phrase_decoder(options.phrase_list, self._general) if options.phrase_list else self._general
        self._waiting = np.empty((0, CEPSTRA), np.float32)  # The latest rows, which are not decoded.
        self._start = frame  # Of the open utterance.

    def call(self, method: str, *arguments: Any) -> tuple[Any, int]:
        """That method's reply, and the frame from which a replacement decoder would then have to resume."""
        return getattr(self, method)(*arguments), self._endpointer.start

    def accept(self, features: Floats, speech: Floats) -> list[Result]:
        self._waiting = np.concatenate([self._waiting, features])
        results = self._follow(self._endpointer.push(speech))
        if not self._endpointer.is_open:
            self._take(self._endpointer.start)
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
        """The waiting rows before that frame."""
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
        spoken = [each for each in self._decoder.seg() or () if each.word[0] not in "<[(+"]  # Not silence or noise.
        spans = []
        for is_filler, run in groupby(spoken, lambda segment: segment.word.startswith(FILLER_PREFIX)):
            parts = list(run)
            spans += [(UNKNOWN, parts[0], parts[-1])] if is_filler else [(plain_word(p.word), p, p) for p in parts]
        return [
            {
                "word": word,
                "start": round((self._start + first.start_frame) * FRAME_SHIFT, 2),
                "end": round((self._start + last.end_frame + 1) * FRAME_SHIFT, 2),
                "conf": round(min(first.prob, 1.0), 4),
            }
            for word, first, last in spans
        ]

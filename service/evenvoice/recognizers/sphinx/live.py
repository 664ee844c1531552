"""PocketSphinx on a live stream, which is cut into utterances by its speech probability."""

from itertools import groupby

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.presets import CEPSTRA, FRAME_SHIFT
from evenvoice.recognizers.base import RecognitionOptions, Result, Timed
from evenvoice.recognizers.segmentation.endpoints import Endpointer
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
        self._started, self._endpointer = False, Endpointer(frame=frame)
        self._decoder = phrase_decoder(options.phrase_list, self._general) if options.phrase_list else self._general
        self._waiting: list[Floats] = []

    @property
    def first_unanswered(self) -> int:
        """The frame from which a replacement decoder would have to resume."""
        return self._endpointer.start

    def accept(self, features: Floats, speech: Floats) -> list[Result]:
        results, endpointer = [], self._endpointer
        for row, probability in zip(features, speech.tolist(), strict=True):
            self._waiting.append(row)
            if endpointer.step(probability):
                results.append(self.end_utterance())
            elif not endpointer.open:
                del self._waiting[: endpointer.start - endpointer.frame]
        return [*results, Result(self._decode_waiting().text if endpointer.open else "", final=False)]

    def _decode_waiting(self, last: bool = False) -> Result:
        if not self._started:
            self._decoder.start_utt()
        rows, self._waiting, self._started = np.array(self._waiting, np.float32).reshape(-1, CEPSTRA), [], not last
        for start in range(0, len(rows), _BLOCK_FRAMES):
            self._decoder.process_cep(rows[start : start + _BLOCK_FRAMES].tobytes())
        if last:
            self._decoder.end_utt()
        words, answered = self._timed_words(), self._endpointer.frame * FRAME_SHIFT
        return Result(" ".join(word["word"] for word in words), last, words, language="english", answered=answered)

    def end_utterance(self) -> Result:
        if not self._endpointer.open:
            return Result("", final=True)
        result = self._decode_waiting(last=True)
        self._endpointer.close()
        return result

    def _timed_words(self) -> list[Timed]:
        spoken = [each for each in self._decoder.seg() or () if each.word[0] not in "<[(+"]  # Not silence or noise.
        spans = []
        for is_filler, run in groupby(spoken, lambda segment: segment.word.startswith(FILLER_PREFIX)):
            parts = list(run)
            spans += [(UNKNOWN, parts[0], parts[-1])] if is_filler else [(plain_word(p.word), p, p) for p in parts]
        return [
            {
                "word": word,
                "start": round((self._endpointer.start + first.start_frame) * FRAME_SHIFT, 2),
                "end": round((self._endpointer.start + last.end_frame + 1) * FRAME_SHIFT, 2),
                "conf": round(min(first.prob, 1.0), 4),
            }
            for word, first, last in spans
        ]

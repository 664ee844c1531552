"""Have a model hear again the speech for which it wrote nothing.

Parakeet often leaves out whole sentences of a long piece, above all where the voice changes. Alone, they come out.
"""

from dataclasses import replace
from operator import itemgetter

import numpy as np

from evenvoice.presets import FRAME_SHIFT, LIKELY, Seconds
from evenvoice.recognizers.base import RecognitionOptions, Result, Timed, shifted
from evenvoice.recognizers.hub.segments import segments_of
from evenvoice.recognizers.languages import join_texts
from evenvoice.recognizers.segmentation.endpoints import frames_in
from evenvoice.recognizers.segmentation.pieces import Piece
from evenvoice.recognizers.segmentation.utterances import PieceSession

_LEAST_SKIPPED: Seconds = 1  # This much sure speech between two words was skipped. Word times err by less.
_SHORTEST_HALVED: Seconds = 6  # A shorter piece that gives no words is taken to have none.
_MOST_DEPTH = 3  # A limit on parts within parts, which bounds the time that a piece can take.


class ModelSession(PieceSession):
    async def _request(self, piece: Piece, options: RecognitionOptions, depth: int = 0) -> Result:
        result = await super()._request(piece, options)
        if depth == _MOST_DEPTH or (result.text and not result.words):  # With no times, a gap cannot be seen.
            return result
        parts = _skipped(piece, result)
        heard = [(first, await self._request(piece.part(first, end), options, depth + 1)) for first, end in parts]
        if not any(each.text for _, each in heard):
            return result
        words: list[Timed] = [word for first, each in heard for word in shifted(each.words, first * FRAME_SHIFT)]
        words = sorted([*result.words, *words], key=itemgetter("start"))
        texts = [word["word"] for word in words] or [each.text for _, each in heard]
        return replace(result, text=join_texts(texts), words=words, segments=segments_of(words, options.subtitles))


def _skipped(piece: Piece, result: Result) -> list[tuple[int, int]]:
    """The first and the end frame of each part that is to be heard again."""
    frames = len(piece.speech)
    firsts = [0, *(frames_in(word["end"]) for word in result.words)]
    ends = [*(min(frames_in(word["start"]), frames) for word in result.words), frames]
    gaps = [
        (first, end)
        for first, end in zip(firsts, ends, strict=True)
        if np.count_nonzero(piece.speech[first:end] > LIKELY) >= frames_in(_LEAST_SKIPPED)
    ]
    if gaps != [(0, frames)]:  # The whole piece would give the same answer again, so that is halved.
        return gaps
    if piece.seconds < _SHORTEST_HALVED:
        return []
    middle = piece.quiet_middle()
    return [(0, middle), (middle, frames)]

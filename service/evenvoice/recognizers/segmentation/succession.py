"""Lay the talkers' utterances end to end for a recognizer, and take its times back to the stream's clock."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, groupby, pairwise
from operator import itemgetter

import numpy as np

from evenvoice.presets import FRAME_SHIFT, Seconds
from evenvoice.recognizers.base import Result, Timed, segment_of_words, shifted
from evenvoice.recognizers.languages import join_texts
from evenvoice.recognizers.segmentation.turns import Utterance

_TIME_ERROR: Seconds = 1  # A recognizer may misplace a segment's edge by this much.
_SENTENCE_END = re.compile(r"(?<=[.?!])\s+")


def segment_of(text: str, words: Sequence[Timed], spoken: range) -> Timed:
    """A segment for a result that has none. It is timed by its words, or else by the frames that are `spoken`."""
    if words:
        return segment_of_words(words, text)
    return {"start": round(spoken.start * FRAME_SHIFT, 2), "end": round(spoken.stop * FRAME_SHIFT, 2), "text": text}


def _middle(item: Timed) -> Seconds:
    return float(item["start"] + item["end"]) / 2


def _words_of_each(segments: Sequence[Timed], words: Sequence[Timed]) -> list[Sequence[Timed]]:
    """Each word goes to one segment: by counting, if their texts have as many words, and otherwise by its time."""
    cuts = list(accumulate(len(segment["text"].split()) for segment in segments))
    if cuts[-1] != len(words):
        middles = list(map(_middle, words))
        borders = [(before["end"] + after["start"]) / 2 for before, after in pairwise(segments)]
        cuts = [*(bisect_right(middles, border) for border in borders), len(words)]
    return [words[first:end] for first, end in pairwise([0, *cuts])]


class Succession:
    """The utterances that a recognizer has been given and has not yet answered, in the order in which it got them."""

    def __init__(self) -> None:
        self._clock: Seconds = 0  # The recognizer's clock: all the audio that it has been given.
        self._utterances: list[Utterance] = []
        self._starts: list[Seconds] = []  # Each utterance's start on that clock.

    def add(self, utterance: Utterance, seconds: Seconds) -> None:
        """Note that the recognizer was given `seconds` more of that utterance, or of the pause after it."""
        if utterance not in self._utterances[-1:]:
            self._utterances.append(utterance)
            self._starts.append(self._clock)
        self._clock += seconds

    def clear(self) -> None:
        """Forget the utterances, once all have been answered. The clock goes on."""
        self._utterances.clear()
        self._starts.clear()

    def labelled(self, result: Result) -> Result:
        """The result with speakers and the stream's times. With no times, only a lone utterance gets a speaker."""
        if not (self._utterances and result.text):
            return replace(result, words=(), segments=())
        words = [self._moved(word, self._index(word)) for word in result.words]
        if result.segments or result.words:
            whole = result.segments or [segment_of_words(result.words, result.text)]
            pairs = zip(whole, _words_of_each(whole, result.words), strict=True)
            segments = [part for segment, own in pairs for part in self._parts(segment, own)]
        elif len(self._utterances) == 1:
            (utterance,) = self._utterances
            segments = [segment_of(result.text, (), utterance.spoken) | {"speaker": utterance.speaker}]
        else:
            segments = []
        return replace(result, words=words, segments=segments)

    def _index(self, item: Timed) -> int:
        """The index of the utterance in which the middle of a word or a segment lies."""
        return self._index_at(_middle(item))

    def _index_at(self, time: Seconds) -> int:
        return max(bisect_right(self._starts, time) - 1, 0)

    def _moved(self, item: Timed, index: int) -> Timed:
        """A word or a segment on the stream's clock, clipped to that utterance and labelled with its speaker."""
        utterance = self._utterances[index]
        (within,) = shifted([item], -self._starts[index])
        (moved,) = shifted([within], utterance.start * FRAME_SHIFT, (utterance.end - utterance.start) * FRAME_SHIFT)
        return moved | {"speaker": utterance.speaker}

    def _parts(self, segment: Timed, words: Sequence[Timed]) -> Iterator[Timed]:
        """A segment is cut where its words pass into another utterance. Its own text has the better punctuation."""
        groups = [(index, list(group)) for index, group in groupby(words, self._index)]
        if not groups:
            yield from self._estimated_parts(segment)
            return
        if len(groups) == 1:
            yield self._moved(segment, groups[0][0])
            return
        written = segment["text"].split()
        texts = iter(written if len(written) == len(words) else [word["word"].strip() for word in words])
        for index, group in groups:
            text = join_texts(next(texts) for _ in group)
            yield self._moved(segment_of_words(group, text), index)

    def _estimated_parts(self, segment: Timed) -> Iterator[Timed]:
        """With no word times, its sentences are spread by their lengths over the speech that it covers."""
        spans = dict(self._spoken_within(segment["start"], segment["end"]))
        sentences = _SENTENCE_END.split(segment["text"].strip())
        if not spans:
            yield self._moved(segment, self._index(segment))
            return
        ends = np.cumsum([end - start for start, end in spans.values()])
        lengths = np.array([len(sentence) + 1 for sentence in sentences])
        middles = (np.cumsum(lengths) - lengths / 2) / lengths.sum() * ends[-1]  # In seconds of speech, as are `ends`.
        indices = list(spans)
        owners = [indices[n] for n in np.searchsorted(ends, middles)]
        for index, owned in groupby(zip(owners, sentences, strict=True), itemgetter(0)):
            text = join_texts(sentence for _, sentence in owned)
            start, end = spans[index]
            yield self._moved(segment | {"start": start, "end": end, "text": text}, index)

    def _spoken_within(self, start: Seconds, end: Seconds) -> Iterator[tuple[int, tuple[Seconds, Seconds]]]:
        """Each utterance's index, and its speech between those times. What only touches an edge is left out."""
        for index in range(self._index_at(start), bisect_right(self._starts, end)):
            utterance = self._utterances[index]
            first = self._starts[index] + (utterance.spoken.start - utterance.start) * FRAME_SHIFT
            seconds = len(utterance.spoken) * FRAME_SHIFT
            shared_start = max(first, start)
            shared_end = min(first + seconds, end)
            if shared_end - shared_start > min(seconds / 2, _TIME_ERROR):
                yield index, (shared_start, shared_end)

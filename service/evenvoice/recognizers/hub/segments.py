"""Group timed words into segments."""

from collections.abc import Sequence

from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Timed, segment_of_words
from evenvoice.recognizers.languages import join_texts

_SENTENCE_ENDS = tuple(".?!\N{IDEOGRAPHIC FULL STOP}\N{FULLWIDTH QUESTION MARK}\N{FULLWIDTH EXCLAMATION MARK}")
_TITLES = ("Mr.", "Mrs.", "Ms.", "Dr.", "St.")  # They end no sentence.
_PAUSE: Seconds = 1  # A pause this long ends a segment, even within a sentence.
_LONGEST: Seconds = 7  # A subtitle's usual limit.
_MOST_CHARACTERS = 84  # A subtitle's usual two lines of 42.
_COMMA_WORTH: Seconds = 0.5  # As a place to cut a subtitle, a comma counts as this much more pause.


def segments_of(words: Sequence[Timed], are_subtitles: bool) -> list[Timed]:
    """A segment ends with a sentence or at a pause. For subtitles, a long one is also cut where it pauses most."""
    sentences: list[list[Timed]] = []
    for word in words:
        if not sentences or _is_boundary(sentences[-1][-1], word):
            sentences.append([])
        sentences[-1].append(word)
    if are_subtitles:
        return [cue for sentence in sentences for cue in _cues(sentence)]
    return [_whole(sentence) for sentence in sentences]


def _is_boundary(before: Timed, after: Timed) -> bool:
    ends_sentence = before["word"].rstrip("\"'\u201d)").endswith(_SENTENCE_ENDS) and before["word"] not in _TITLES
    return bool(ends_sentence or after["start"] - before["end"] >= _PAUSE)


def _whole(words: Sequence[Timed]) -> Timed:
    return segment_of_words(words, join_texts(word["word"] for word in words))


def _cues(words: Sequence[Timed]) -> list[Timed]:
    """Cut a sentence in two, within its middle half, until each part fits in a subtitle."""
    whole = _whole(words)
    if len(words) == 1 or (whole["end"] - whole["start"] <= _LONGEST and len(whole["text"]) <= _MOST_CHARACTERS):
        return [whole]

    def worth(cut: int) -> tuple[Seconds, float]:
        """The longest pause wins, and of pauses that are about equal, the one nearest the middle."""
        before, after = words[cut - 1], words[cut]
        pause = after["start"] - before["end"]
        if before["word"].endswith((",", ";", ":")):
            pause += _COMMA_WORTH
        return round(pause, 1), -abs(cut - len(words) / 2)

    margin = max(len(words) // 4, 1)
    cut = max(range(margin, len(words) - margin + 1), key=worth)
    return _cues(words[:cut]) + _cues(words[cut:])

"""Group timed words into segments."""

from collections.abc import Sequence

from evenvoice.presets import Seconds
from evenvoice.recognizers.base import Timed
from evenvoice.recognizers.languages import join_texts

_SENTENCE_ENDS = tuple(".?!\N{IDEOGRAPHIC FULL STOP}\N{FULLWIDTH QUESTION MARK}\N{FULLWIDTH EXCLAMATION MARK}")
_TITLES = ("Mr.", "Mrs.", "Ms.", "Dr.", "St.")  # They end no sentence.
_PAUSE: Seconds = 1
_LONGEST: Seconds = 7  # Subtitling's usual limits: this long, and two lines of 42 characters.
_MOST_CHARACTERS = 84
_COMMA_WORTH: Seconds = 0.5  # As a place to cut, beside a pause.


def segments_of(words: Sequence[Timed], are_subtitles: bool) -> list[Timed]:
    """One ends with a sentence or at a pause. For subtitles, a long one is also cut where it pauses most."""
    sentences: list[list[Timed]] = []
    for word in words:
        if not sentences or _is_boundary(sentences[-1][-1], word):
            sentences.append([])
        sentences[-1].append(word)
    return [segment for each in sentences for segment in (_fitted(each) if are_subtitles else [_whole(each)])]


def _is_boundary(before: Timed, after: Timed) -> bool:
    ends_sentence = before["word"].rstrip("\"'\u201d)").endswith(_SENTENCE_ENDS) and before["word"] not in _TITLES
    return bool(ends_sentence or after["start"] - before["end"] >= _PAUSE)


def _whole(words: Sequence[Timed]) -> Timed:
    return {"start": words[0]["start"], "end": words[-1]["end"], "text": join_texts(word["word"] for word in words)}


def _fitted(words: Sequence[Timed]) -> list[Timed]:
    whole = _whole(words)
    if len(words) == 1 or (whole["end"] - whole["start"] <= _LONGEST and len(whole["text"]) <= _MOST_CHARACTERS):
        return [whole]

    def worth(cut: int) -> tuple[Seconds, float]:
        before, after = words[cut - 1], words[cut]
        pause = after["start"] - before["end"] + _COMMA_WORTH * before["word"].endswith((",", ";", ":"))
        return round(pause, 1), -abs(cut - len(words) / 2)

    margin = max(len(words) // 4, 1)
    cut = max(range(margin, len(words) - margin + 1), key=worth)
    return _fitted(words[:cut]) + _fitted(words[cut:])

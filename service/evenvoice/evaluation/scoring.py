"""Word and character error rates, with bootstrap confidence intervals."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import regex
from numpy.typing import ArrayLike
from rapidfuzz.distance import Levenshtein

_RESAMPLES = 2000
_ENOUGH_SPEAKERS = 8  # With fewer, the bootstrap draws utterances.
# English borrows a word such as "café" now and then. A text with more is in a language whose marks matter.
_MOST_FOREIGN = 0.25  # The share of a text's words that hold a letter outside ASCII.
_UNSPACED = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}\u30fc\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}]")
_OTHER_SCRIPT = regex.compile(r"((?:[^\p{Latin}\p{Common}\p{Inherited}]\p{M}*)+)")

Unit = Literal["words", "characters", "words and characters"]


class Estimate(NamedTuple):
    """A percentage, with its 95% confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.1f} ({self.low:.1f} to {self.high:.1f})"

    def rounded(self) -> dict[str, float]:
        return {name: round(value, 2) for name, value in self._asdict().items()}


@cache
def _english_normalizer() -> Callable[[str], str]:
    from whisper_normalizer.english import EnglishTextNormalizer

    return EnglishTextNormalizer()


def words(text: str, *, english: bool = False) -> list[str]:
    """What a transcript is scored by: its words, or its characters if its language is written without spaces.

    They are in lower case, without punctuation, quotes, or marks such as <noise> and [laughter]. With `english`, the
    rules of Whisper's paper also settle numbers, contractions, titles and spelling, unless the text is plainly in
    another language. Each digit is then a word, since those rules make "one two" into 12 and leave "1, 2" apart.
    """
    return _splitter(text, english)(text)


def word_errors(reference: str, hypothesis: str, *, english: bool = False) -> int:
    """Substitutions, deletions and insertions. The reference decides how both texts are split."""
    split = _splitter(reference, english)
    return int(Levenshtein.distance(split(reference), split(hypothesis)))


def unit_of(transcripts: Iterable[str]) -> Unit:
    """What `words` counts in these."""
    unspaced = {_is_unspaced(found) for found in map(_words, transcripts) if found}
    if len(unspaced) > 1:
        return "words and characters"
    return "characters" if True in unspaced else "words"


def _splitter(reference: str, english: bool) -> Callable[[str], list[str]]:
    found = _words(reference)
    if _is_unspaced(found):
        return lambda text: list("".join(_words(text)))
    foreign = sum(not word.isascii() for word in found)
    return _english_words if english and foreign <= _MOST_FOREIGN * len(found) else _words


def _is_unspaced(found: list[str]) -> bool:
    """Whether the characters of scripts without spaces are at least as many as the words of other scripts."""
    rest, characters = _UNSPACED.subn(" ", " ".join(found))
    return characters >= max(len(rest.split()), 1)


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u2019", "'")
    text = re.sub(r"<[^>]*>|\[[^\]]*\]", " ", text)
    return re.sub(r"(?<!\w)'|'(?!\w)", " ", text)


def _words(text: str) -> list[str]:
    return "".join(c if c == "'" or unicodedata.category(c)[0] in "LMN" else " " for c in _plain(text)).split()


def _english_words(text: str) -> list[str]:
    """Apply Whisper's English normalizer, except to words in another script, whose marks it would strip."""
    parts = _OTHER_SCRIPT.split(_plain(text))
    spelled = (_english_normalizer()(part) for part in parts[::2])
    parts[::2] = [re.sub(r"\d|\bone\b", lambda found: f" {found[0].replace('one', '1')} ", part) for part in spelled]
    return _words(" ".join(parts))


def rate_name(unit: Unit) -> str:
    names = {"words": "Word", "characters": "Character", "words and characters": "Mixed word and character"}
    return f"{names[unit]} error rate"


def error_rate(errors: ArrayLike, totals: ArrayLike) -> Estimate:
    """The sum of `errors` over the sum of `totals`, with a bootstrap over their entries.

    For a paired comparison, give the differences of two systems' errors.
    """
    errors = np.asarray(errors)
    totals = np.asarray(totals)
    rng = np.random.default_rng(0)
    draws = (rng.integers(len(totals), size=len(totals)) for _ in range(_RESAMPLES))
    low, high = np.quantile([errors[draw].sum() / max(totals[draw].sum(), 1) for draw in draws], [0.025, 0.975])
    return Estimate(100 * float(errors.sum() / max(totals.sum(), 1)), 100 * float(low), 100 * float(high))


def grouped_error_rate(errors: ArrayLike, totals: ArrayLike, speakers: Sequence[Hashable]) -> Estimate:
    """`error_rate` with a bootstrap over speakers, since one speaker's errors are not independent."""
    numbers = {speaker: number for number, speaker in enumerate(dict.fromkeys(speakers))}
    if len(numbers) < _ENOUGH_SPEAKERS:
        return error_rate(errors, totals)
    owners = [numbers[speaker] for speaker in speakers]
    return error_rate(np.bincount(owners, np.asarray(errors)), np.bincount(owners, np.asarray(totals)))

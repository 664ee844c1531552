"""Word errors, and how sure a rate made of them is."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from rapidfuzz.distance import Levenshtein

_RESAMPLES = 2000
_ENOUGH_SPEAKERS = 8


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
    """Lower case, without punctuation, quotes, or marks such as <noise> and [laughter].

    With `english`, the rules of Whisper's paper also settle numbers, contractions, titles and spelling.
    Each digit is then a word, since those rules make "one two" into 12 and leave "1, 2" apart.
    """
    text = re.sub(r"<[^>]*>|\[[^\]]*\]", " ", unicodedata.normalize("NFKC", text).casefold().replace("\u2019", "'"))
    text = re.sub(r"(?<!\w)'|'(?!\w)", " ", text)
    if english:
        text = re.sub(r"\d|\bone\b", lambda found: f" {found[0].replace('one', '1')} ", _english_normalizer()(text))
    return "".join(c if c == "'" or unicodedata.category(c)[0] in "LMN" else " " for c in text).split()


def word_errors(said: str, heard: str, *, english: bool = False) -> int:
    """Substitutions, deletions and insertions."""
    return int(Levenshtein.distance(words(said, english=english), words(heard, english=english)))


def error_rate(errors: ArrayLike, totals: ArrayLike) -> Estimate:
    """The sum of `errors` over the sum of `totals`, with a bootstrap over their entries.

    For a paired comparison, give the differences of two systems' errors.
    """
    errors, totals, rng = np.asarray(errors), np.asarray(totals), np.random.default_rng(0)
    draws = (rng.integers(len(totals), size=len(totals)) for _ in range(_RESAMPLES))
    low, high = np.quantile([errors[draw].sum() / max(totals[draw].sum(), 1) for draw in draws], [0.025, 0.975])
    return Estimate(100 * float(errors.sum() / max(totals.sum(), 1)), 100 * float(low), 100 * float(high))


def grouped_error_rate(errors: ArrayLike, totals: ArrayLike, speakers: Sequence[Hashable]) -> Estimate:
    """The same for utterances. One speaker's errors are not independent, so speakers are drawn, unless they are few."""
    numbers = {speaker: number for number, speaker in enumerate(dict.fromkeys(speakers))}
    if len(numbers) < _ENOUGH_SPEAKERS:
        return error_rate(errors, totals)
    owners = [numbers[speaker] for speaker in speakers]
    return error_rate(np.bincount(owners, np.asarray(errors)), np.bincount(owners, np.asarray(totals)))

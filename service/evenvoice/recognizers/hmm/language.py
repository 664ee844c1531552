"""The pronouncing dictionary and the bigram. Words are compared in upper case."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from evenvoice.errors import DataError
from evenvoice.io.corpora.text import read_lines

START = "<S>"
END = "</S>"
_DISCOUNT = 0.5  # Taken off each bigram's count.

Lexicon = dict[str, list[list[str]]]


def read_lexicon(path: Path) -> Lexicon:
    """CMU format: a word and its phones on each line, with (2) after a word for another way to say it."""
    lexicon: Lexicon = {}
    for number, line in read_lines(path):
        if line.startswith(";;"):
            continue
        word, *phones = line.upper().split()
        if not phones:
            raise DataError(f"{path}, line {number}, has no phones for {word}. Give the word, and then its phones.")
        lexicon.setdefault(re.sub(r"\(\d+\)$", "", word), []).append(phones)
    return lexicon


@dataclass(frozen=True)
class Bigram:
    """Natural logs. A pair that is not listed costs the first word's backoff plus the second's unigram."""

    unigrams: dict[str, float]
    backoffs: dict[str, float]
    pairs: dict[str, dict[str, float]]


def count_bigram(sentences: Iterable[Sequence[str]]) -> Bigram:
    """By absolute discounting, interpolated with the unigrams."""
    counts = Counter(pair for words in sentences for pair in pairwise([START, *words, END]))
    followers = Counter(first for first, _ in counts)  # How many different words follow each.
    as_first = Counter[str]()
    as_second = Counter[str]()
    for (first, second), count in counts.items():
        as_first[first] += count
        as_second[second] += count
    unigrams = {word: count / counts.total() for word, count in as_second.items()}
    backoffs = {word: _DISCOUNT * followers[word] / count for word, count in as_first.items()}
    pairs: dict[str, dict[str, float]] = {}
    for (first, second), count in counts.items():
        probability = (count - _DISCOUNT) / as_first[first] + backoffs[first] * unigrams[second]
        pairs.setdefault(first, {})[second] = math.log(probability)
    return Bigram(_logs(unigrams), _logs(backoffs), pairs)


def _logs(probabilities: dict[str, float]) -> dict[str, float]:
    return {word: math.log(probability) for word, probability in probabilities.items()}


def read_arpa(path: Path) -> Bigram:
    """The first two orders of an ARPA language model."""
    bigram = Bigram({}, {}, {})
    order = 0  # That of the section which is being read, or 0 in any other.
    for number, line in read_lines(path):
        if line.startswith("\\"):
            order = {"\\1-grams:": 1, "\\2-grams:": 2}.get(line, 0)
        elif order:
            fields = line.upper().split()
            try:
                words = fields[1 : order + 1]
                scores = [float(x) * math.log(10) for x in (fields[0], *fields[order + 1 :])]
                if len(words) < order or not all(map(math.isfinite, scores)):
                    raise ValueError
            except ValueError:
                raise DataError(f"{path}, line {number}, is not a {order}-gram. Give an ARPA language model.") from None
            if order == 2:
                bigram.pairs.setdefault(words[0], {})[words[1]] = scores[0]
            else:
                bigram.unigrams[words[0]] = scores[0]
                bigram.backoffs[words[0]] = sum(scores[1:2])  # The backoff may be left out, and is then 0.
    if END not in bigram.unigrams:
        raise DataError(f"{path} has no unigram for </s>. Give a language model in ARPA's text format.")
    return bigram

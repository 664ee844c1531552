"""Fit a pronouncing dictionary to PocketSphinx's phones and to a task's words.

PocketSphinx silently drops every word whose phones have stress digits or whose case is not the task's.
"""

import re
from pathlib import Path

from evenvoice.errors import RecognizerError
from evenvoice.io.corpora.text import read_lines

FILLER_MARKS = "<[(+"  # The entries for silence and noise, such as <sil> and [NOISE], start with one of these.
_LONGEST_LINE = 4096  # Bytes that are read at a time, since a binary language model has no lines.


def entry_name(word: str, number: int) -> str:
    """A word's first pronunciation is `word`, and its second `word(2)`."""
    return f"{word}({number})" if number > 1 else word


def plain_word(entry: str) -> str:
    """Strip the number of an alternative pronunciation, as in `word(2)`."""
    return re.sub(r"\(\d+\)$", "", entry)


def task_words(lm: Path | None, grammar: Path | None) -> set[str] | None:
    """The words of the grammar or the language model. None if there is neither, or if the model is binary."""
    if grammar is not None:
        return set(re.findall(r"[^\s;=|*+<>()\[\]{}/]+", grammar.read_text(errors="replace")))
    if lm is None:
        return None
    words = set()
    in_unigrams = False
    with lm.open("rb") as file:
        while line := file.readline(_LONGEST_LINE):
            fields = line.decode(errors="replace").split()
            if fields and fields[0].startswith("\\"):
                if in_unigrams:
                    break
                in_unigrams = fields[0] == "\\1-grams:"
            elif in_unigrams and len(fields) > 1 and not fields[1].startswith("<"):
                words.add(fields[1])
    return words or None


def fitted(dictionary: Path, words: set[str] | None) -> dict[str, str]:
    """The phones of each of `words` that the dictionary has, ignoring case. Alternatives are named `word(2)`."""
    exact: dict[str, list[str]] = {}
    for _, line in read_lines(dictionary):
        word, *phones = line.partition(" #")[0].split()
        if phones and not word.startswith((";;", "##")):
            unstressed = re.sub(r"\d", "", " ".join(phones).upper())
            exact.setdefault(plain_word(word), []).append(unstressed)
    folded = {word.casefold(): pronunciations for word, pronunciations in exact.items()}
    if words is None:
        words = {spelling for word in exact for spelling in (word, word.lower(), word.upper())}
    entries = {}
    for word in sorted(words):
        pronunciations = exact.get(word) or folded.get(word.casefold(), [])
        for number, pronunciation in enumerate(dict.fromkeys(pronunciations), 1):
            entries[entry_name(word, number)] = pronunciation
    if not entries:
        raise RecognizerError(
            f"{dictionary} has none of the task's words, such as {min(words, default='any')}. Give one that has."
        )
    return entries

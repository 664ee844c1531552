"""Fit a pronouncing dictionary to PocketSphinx's phones and to a task's words.

PocketSphinx drops, in silence, every word whose phones have stress digits or whose case is not the task's.
"""

import os
import re
from pathlib import Path

from evenvoice.errors import RecognizerError
from evenvoice.io.corpora.text import read_lines


def plain_word(entry: str) -> str:
    """Strip the number of an alternative pronunciation, as in `word(2)`."""
    return re.sub(r"\(\d+\)$", "", entry)


def task_words(lm: Path | None, grammar: Path | None) -> set[str] | None:
    """None for a binary language model, whose words cannot be listed."""
    if grammar is not None:
        return set(re.findall(r"[^\s;=|*+<>()\[\]{}/]+", grammar.read_text(errors="replace")))
    words, in_unigrams = set(), False
    with (lm or Path(os.devnull)).open("rb") as file:
        for fields in (line.decode(errors="replace").split() for line in iter(lambda: file.readline(4096), b"")):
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
            exact.setdefault(plain_word(word), []).append(re.sub(r"\d", "", " ".join(phones).upper()))
    folded = {word.casefold(): ways for word, ways in exact.items()}
    if words is None:
        words = {spelling for word in exact for spelling in (word, word.lower(), word.upper())}
    entries = {
        f"{word}({n})" if n > 1 else word: phones
        for word in sorted(words)
        for n, phones in enumerate(dict.fromkeys(exact.get(word) or folded.get(word.casefold(), [])), 1)
    }
    if not entries:
        raise RecognizerError(
            f"{dictionary} has none of the task's words, such as {min(words, default='any')}. Give one that has."
        )
    return entries

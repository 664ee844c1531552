"""Language codes, and the joining of text in scripts that have no spaces."""

import re
from collections.abc import Iterable

_WHISPER_CODES = {"nb": "no", "fil": "tl", "iw": "he", "in": "id"}
_CLOSING_MARKS = ".,!?\"')\N{RIGHT DOUBLE QUOTATION MARK}\N{HORIZONTAL ELLIPSIS}"
UNSPACED = re.compile(  # A character of a script that has no spaces between its words.
    "[\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff"  # Thai, Lao, Tibetan; Burmese; Khmer.
    "\u2e80-\u30ff\u31f0-\u9fff\uf900-\ufaff\uff00-\uff9f\U00020000-\U0003ffff]"  # Chinese and Japanese.
)


def whisper_code(language: str) -> str:
    """Whisper knows no regions, and a few languages by another code than Home Assistant's."""
    code = re.split("[-_]", language.lower())[0]
    return _WHISPER_CODES.get(code, code)


def join_texts(texts: Iterable[str]) -> str:
    """Join with spaces, except beside a script that uses none."""
    whole = ""
    for text in filter(None, texts):
        last_letter = whole.rstrip(_CLOSING_MARKS)[-1:]
        if whole and not UNSPACED.search(last_letter + text[0]):
            whole += " "
        whole += text
    return whole

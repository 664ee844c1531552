"""Read the text files that list a corpus, however they were saved."""

import gzip
import json
import re
import zlib
from pathlib import Path

from evenvoice.errors import DataError

_GZIP = b"\x1f\x8b"
_MOST_CONTROLS = 0.02  # Their share of a text, in which a few may be astray. Random bytes give three times as many.


def _decode(data: bytes, errors: str = "strict") -> str:
    """UTF-8, UTF-16 or UTF-32. Zeros at the end are padding, as a crash or a fixed-size buffer leaves it."""
    return data.decode(json.detect_encoding(data), errors).rstrip("\0")


def holds_text(path: Path) -> bool:
    """Tell text from audio by the first kilobyte: samples decode to control characters, and text does not."""
    with path.open("rb") as file:
        head = file.read(1024)
    is_silence = bool(head) and not any(head)
    text = _decode(head, "ignore")
    is_sound = len(re.findall("[\0-\b]", text)) > _MOST_CONTROLS * len(text)
    return head.startswith(_GZIP) or not (is_silence or is_sound)


def read_lines(path: Path, *, trim: bool = True) -> list[tuple[int, str]]:
    """The lines that are not blank, with their numbers. The file may be gzipped."""
    try:
        data = path.read_bytes()
        text = _decode(gzip.decompress(data) if data.startswith(_GZIP) else data)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise DataError(f"{path} is a gzip file that is damaged or cut short. Copy it again.") from None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise DataError(f"{path}, line {line}, is neither UTF-8 nor UTF-16. Save the file as UTF-8.") from None
    # Joined files leave byte-order marks and DOS end-of-file marks inside, and fixed-width fields leave zeros.
    text = re.sub("[\ufeff\x1a\0]", "", text)
    lines = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    return [(number, line.strip() if trim else line) for number, line in lines if line.strip()]


def read_table(path: Path, *, allow_empty: bool = False) -> dict[str, str]:
    """Each line's first word, and the rest of it."""
    table: dict[str, str] = {}
    for number, line in read_lines(path):
        key, *rest = line.split(None, 1)
        if not rest and not allow_empty:
            raise DataError(f"{path}, line {number}, has only {key!r}. Give a key, a space and a value.")
        if key in table:
            raise DataError(f"{path}, line {number}, repeats the key {key!r}. Give each key once.")
        table[key] = "".join(rest)
    return table

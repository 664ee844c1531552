"""Write a benchmark's figures into its place in a docs page."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

PROJECT = Path(__file__).parents[1]
DOCS = PROJECT / "docs"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    heading, *body = ("| " + " | ".join(map(str, row)) + " |" for row in [header, *rows])
    return "\n".join([heading, "|---" * len(header) + "|", *body])


def publish(page: str, name: str, text: str) -> None:
    """Replace what stands between the page's two `<!-- name -->` marks, and print it."""
    print(f"{name}\n{text}\n", flush=True)
    path, mark = DOCS / page, f"<!-- {name} -->"
    rewritten, found = re.subn(
        f"{mark}.*?{mark}", lambda _: f"{mark}\n{text}\n{mark}", path.read_text(), flags=re.DOTALL
    )
    if not found:
        raise SystemExit(f"{path} has no pair of {mark} marks.")
    path.write_text(rewritten)

"""Keep each system's word errors in build/, since they take long to count, and make rates of them."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.pages import PROJECT
from evenvoice.engine.front.samples import to_int16
from evenvoice.evaluation.scoring import Estimate, grouped_error_rate
from evenvoice.io.atomic import atomic_write

Counts = list[tuple[str, int, int]]
"""Each utterance's speaker, words and errors."""
Job = tuple[str, str]
"""A system and a condition."""


def remembered(name: str, take: np.ndarray, work: Callable[[np.ndarray], bytes]) -> bytes:
    """What `work` makes of the samples, once they are rounded to int16. The same ones are never worked on twice."""
    samples = to_int16(take)
    path = PROJECT / "build/heard" / name / hashlib.sha256(samples.tobytes()).hexdigest()
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(work(samples / 32768))
    return path.read_bytes()


def _kept(system: str, name: str) -> Path:
    return PROJECT / "build/accuracy" / f"{system}.{name}.json"


def measure(count_errors: Callable[[str, str], Counts], job: Job) -> None:
    _kept(*job).parent.mkdir(parents=True, exist_ok=True)
    _kept(*job).write_text(json.dumps(count_errors(*job)))
    print(*job, rate(*job), flush=True)


def measure_missing(count_errors: Callable[[str, str], Counts], jobs: Iterable[Job], again: Collection[str]) -> None:
    """`again` names systems whose kept errors are out of date, or holds `all`."""
    due = [job for job in dict.fromkeys(jobs) if {job[0], "all"} & set(again) or not _kept(*job).exists()]
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(measure, count_errors), due))


def rate(system: str, name: str, less: str | None = None) -> Estimate:
    """With `less`, the paired difference from that system."""

    def columns(of: str) -> list[tuple]:
        return list(zip(*json.loads(_kept(of, name).read_text()), strict=True))

    speakers, totals, errors = columns(system)
    return grouped_error_rate(np.subtract(errors, columns(less)[2] if less else 0), totals, speakers)


def cell(system: str, name: str, baseline: str) -> str:
    """The rate, and the interval of its paired change from the baseline's."""
    value = f"{rate(system, name).value:.1f}"
    change = rate(system, name, baseline)
    return value if system == baseline else f"{value} ({change.low:+.1f} to {change.high:+.1f})"

"""Word error rates beside a bystander, and what `focus="near"` costs without one, for docs/results.md.

A whole run takes about half an hour of one core. Errors are kept in build/, so name the systems to measure
again, or `all`. With no names, only what is missing is measured.
"""

import sys
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.corpora import Condition
from benchmarks.counts import Counts, measure_missing
from benchmarks.listeners import Takes, count, publish_rates
from benchmarks.neural import behind_peer
from benchmarks.pages import publish
from evenvoice import Config, Processor

SYSTEMS = ["alone", "Hush", "near"]
BESIDE = {
    "w-bystander-8 Parakeet": SYSTEMS,
    "w-bystander-room Parakeet": SYSTEMS,
    "w-bystander-8 turbo": ["alone", "near"],
}
"""Each row's condition and recognizer, and the systems that it is run for."""
WITHOUT = ["w-near", "w-noise-5", "w-room-15", "w-children", "w-real-far", "w-real-crowd"]


def _front_end(system: str, takes: Takes) -> Takes:
    if system == "alone":
        return takes
    if system == "Hush":
        return behind_peer("Hush", peers.hush, 0, takes)
    processor = Processor(Config(audio=True, focus="all" if system == "every voice" else "near"))
    return [processor.process(take).audio for take in takes]


def count_errors(system: str, row: str) -> Counts:
    name, recognizer = row.split()
    return count(Condition.named(name), partial(_front_end, system), recognizer)


def _with_nobody_else() -> str:
    changed = [
        not np.array_equal(near, every)
        for name in WITHOUT
        for _, takes in Condition.named(name).speakers()
        for near, every in zip(_front_end("near", takes), _front_end("every voice", takes), strict=True)
    ]
    return f"With nobody else there, `near` changes {sum(changed)} of {len(changed)} utterances in six conditions."


def main() -> None:
    jobs = [(system, row) for row, systems in BESIDE.items() for system in systems]
    measure_missing(count_errors, jobs, sys.argv[1:])
    publish_rates("bystander", SYSTEMS, BESIDE)
    publish("results.md", "nobody", _with_nobody_else())


if __name__ == "__main__":
    main()

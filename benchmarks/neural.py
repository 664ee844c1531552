"""The neural recognizers' word error rates on one microphone, in noise and rooms, for docs/results.md.

A whole run takes about an hour of one core. Errors are kept in build/, so name the systems to measure again, or `all`.
With no names, only what is missing is measured.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.corpora import Condition
from benchmarks.counts import Counts, measure_missing, remembered
from benchmarks.listeners import Takes, count, publish_rates
from benchmarks.signals import cut_like
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16

_LEFT_IN = 0.3  # The share of the input in a blend.


def behind_peer(name: str, clean: Callable[[np.ndarray], np.ndarray], left_in: float, takes: Takes) -> Takes:
    x = np.concatenate(takes)
    cleaned = np.frombuffer(remembered(name, x, lambda x: np.int16(clean(to_int16(x))).tobytes()), np.int16)
    return cut_like((1 - left_in) * cleaned / 32768 + left_in * x, takes)


def behind_evenvoice(takes: Takes, target: str = "neural") -> Takes:
    processor = Processor(Config(audio=True, target=target))
    return [processor.process(take).audio for take in takes]


SYSTEMS = {
    "alone": lambda takes: takes,
    "GTCRN": partial(behind_peer, "GTCRN", peers.gtcrn, _LEFT_IN),
    "classic audio": partial(behind_evenvoice, target="classic"),
    "evenvoice": behind_evenvoice,
}
_ALL, _OURS = list(SYSTEMS), ["alone", "evenvoice"]
_HARD = ("w-noise-5", "w-room-15")
ROWS = {
    "w-clean Parakeet": _OURS,
    **{f"{name} Parakeet": _ALL for name in _HARD},
    **{f"{name} Parakeet": _OURS for name in ("w-real-far", "w-real-crowd")},
    **{f"{name} turbo": _OURS for name in _HARD},
    **{f"{name} Moonshine": ["alone", "GTCRN", "evenvoice"] for name in _HARD},
    "w-real-far Moonshine": _OURS,
    **{f"{name} wav2vec2": _OURS for name in (*_HARD, "w-real-far")},
}
"""Each row's condition and recognizer, and the systems that it is run for."""


def count_errors(system: str, row: str) -> Counts:
    name, recognizer = row.split()
    return count(Condition.named(name), SYSTEMS[system], recognizer)


def main() -> None:
    measure_missing(count_errors, [(system, row) for row in ROWS for system in ROWS[row]], sys.argv[1:])
    publish_rates("mixed", _ALL, ROWS)


if __name__ == "__main__":
    main()

"""Word error rates with an echo and with an array, for docs/results.md.

A whole run takes about an hour of one core. Errors are kept in build/, so name the systems to measure
again, or `all`. With no names, only what is missing is measured.
"""

import sys
from functools import partial

import numpy as np

from benchmarks import peers
from benchmarks.counts import Counts, measure_missing
from benchmarks.devices import DEVICES, Device
from benchmarks.listeners import Takes, count, publish_rates
from benchmarks.signals import cut_like
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16

ECHO = ["alone", "AEC3", "evenvoice"]
ARRAY = ["alone", "WPE and AuxIVA", "evenvoice"]
_OURS = ["alone", "evenvoice"]
TABLES = {
    "echo": (
        ECHO,
        {
            "w-echo-recorded Parakeet": ECHO,
            "w-echo-call Parakeet": ECHO,
            "w-echo-none Parakeet": ECHO,
            "w-echo-recorded turbo": ECHO,
        },
    ),
    "array": (
        ARRAY,
        {
            "w-array-4 Parakeet": ARRAY,
            **{f"w-array-{name} Parakeet": _OURS for name in ("2", "quiet", "tv", "echo")},
            "w-array-4 turbo": _OURS,
        },
    ),
}
"""Each table's columns, and for each row's condition and recognizer, the systems that it is run for."""
_PEERS = {"AEC3": peers.aec3, "WPE and AuxIVA": peers.wpe_and_auxiva}


def _front_end(system: str, device: Device, takes: Takes) -> Takes:
    if system == "alone":
        return [take[:, device.layout.index("M")] for take in takes]
    if system in _PEERS:
        return cut_like(_PEERS[system](to_int16(np.concatenate(takes))) / 32768, takes)
    processor = Processor(Config(layout=device.layout, focus="near" if device.kind == "tv" else "all", audio=True))
    return [processor.process(take).audio for take in takes]


def count_errors(system: str, row: str) -> Counts:
    name, recognizer = row.split()
    return count(DEVICES[name], partial(_front_end, system, DEVICES[name]), recognizer)


def main() -> None:
    jobs = [(system, row) for _, rows in TABLES.values() for row, systems in rows.items() for system in systems]
    measure_missing(count_errors, jobs, sys.argv[1:])
    for mark, (columns, rows) in TABLES.items():
        publish_rates(mark, columns, rows)


if __name__ == "__main__":
    main()

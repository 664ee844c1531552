"""Word error rates with an echo and with an array, for docs/results.md.

A whole run takes about an hour of one core. Errors are kept in build/, so name the systems to measure
again, or `all`. With no names, only what is missing is measured.
"""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from types import SimpleNamespace

import numpy as np

from benchmarks import neural, peers
from benchmarks.corpora import cut_like
from benchmarks.counts import Counts, measure_missing, rate
from benchmarks.devices import DEVICES, Device
from benchmarks.neural import Takes
from benchmarks.pages import publish, table
from evenvoice import Config, Processor
from evenvoice.config import first_microphone_only
from evenvoice.engine.front.samples import to_int16
from evenvoice.evaluation.trial import hear_audio, hear_normalized
from evenvoice.recognizers.sphinx.decoder import SphinxSettings

ECHO = ["alone", "SpeexDSP", "AEC3", "evenvoice"]
ARRAY = ["alone", "evenvoice on one", "delay-and-sum", "WPE and AuxIVA", "evenvoice"]
TABLES = {
    "echo": (
        ECHO,
        {
            "w-echo-recorded Moonshine": ECHO,
            "w-echo-call Moonshine": ECHO,
            "w-echo-none Moonshine": ["alone", "AEC3", "evenvoice"],
            "w-echo-recorded small": ["AEC3", "evenvoice"],
            "w-echo-call PocketSphinx": ["AEC3", "evenvoice"],
        },
    ),
    "array": (
        ARRAY,
        {
            "w-array-4 Moonshine": ARRAY,
            **{f"w-array-{name} Moonshine": ["alone", "evenvoice"] for name in ("2", "turns", "quiet", "tv", "echo")},
            "w-array-4 small": ["alone", "evenvoice"],
            "w-array-quiet PocketSphinx": ["alone", "evenvoice"],
        },
    ),
}
"""Each table's columns, and for each row's condition and recognizer, the systems that it is run for."""
_SLOW = {"small": 2, "PocketSphinx": 3}  # These hear only every second or third speaker.
_PEERS = {
    "SpeexDSP": peers.speex,
    "AEC3": peers.aec3,
    "delay-and-sum": peers.delay_and_sum,
    "WPE and AuxIVA": peers.wpe_and_auxiva,
}


def _config(system: str, device: Device, **fields: object) -> Config:
    layout = device.layout if system == "evenvoice" else first_microphone_only(device.layout)
    return Config(layout=layout, focus="near" if device.kind == "tv" else "all", **fields)


def _front_end(system: str, device: Device, takes: Takes) -> Takes:
    if system == "alone":
        return [take[:, device.layout.index("M")] for take in takes]
    if system in _PEERS:
        return cut_like(_PEERS[system](to_int16(np.concatenate(takes))) / 32768, takes)
    processor = Processor(_config(system, device, target="neural", audio=True))
    return [processor.process(take).audio for take in takes]


def _listener(system: str, device: Device, recognizer: str) -> Callable[[Takes], Iterable[str]]:
    if recognizer != "PocketSphinx":
        return lambda takes: map(partial(neural.hear, recognizer), _front_end(system, device, takes))
    if system == "evenvoice":  # It gets the classic features.
        return partial(hear_normalized, SphinxSettings(), _config(system, device))
    return lambda takes: hear_audio(SphinxSettings(), _front_end(system, device, takes))


def count_errors(system: str, row: str) -> Counts:
    name, recognizer = row.split()
    some = SimpleNamespace(speakers=lambda: islice(DEVICES[name].speakers(), 0, None, _SLOW.get(recognizer, 1)))
    return neural.count(some, _listener(system, DEVICES[name], recognizer))


def main() -> None:
    jobs = [(system, row) for _, rows in TABLES.values() for row, systems in rows.items() for system in systems]
    measure_missing(count_errors, jobs, sys.argv[1:])
    for mark, (columns, rows) in TABLES.items():
        lines = [
            [
                row.split()[0],
                neural.RECOGNIZERS.get(row.split()[1], row.split()[1]),
                *(f"{rate(system, row).value:.1f}" if system in systems else "" for system in columns),
            ]
            for row, systems in rows.items()
        ]
        publish("results.md", mark, table(["condition", "recognizer", *columns], lines))


if __name__ == "__main__":
    main()

"""Word error rates beside a bystander, and what `focus="near"` costs without one, for docs/results.md.

A whole run takes about an hour of one core. Errors are kept in build/, so name the systems to measure
again, or `all`. With no names, only what is missing is measured.
"""

import sys
from functools import partial

import numpy as np
import scipy.signal

from benchmarks import accuracy, neural
from benchmarks.corpora import RATE, Condition
from benchmarks.counts import Counts, cell, measure_missing
from benchmarks.neural import Takes
from benchmarks.pages import publish, table
from evenvoice import Config, Processor
from evenvoice.engine.spectrum.resample import at_rate

SYSTEMS = ["alone", "Hush", "near", "near, upload"]
BESIDE = {
    "w-bystander-15 Moonshine": ["alone", "near"],
    "w-bystander-8 Moonshine": SYSTEMS,
    "w-bystander-room Moonshine": SYSTEMS[:3],
    "w-bystander-8 Moonshine call": ["alone", "near"],
    "w-bystander-8 base": SYSTEMS[:3],
    "w-bystander-8 small": ["alone", "near"],
    "bystander-10 PocketSphinx": ["alone", "near"],
}
"""Each row's condition, recognizer and line, and the systems that it is run for."""
WITHOUT = ["w-near", "w-noise-5", "w-room-15", "w-children", "w-real-far", "w-real-crowd"]
_CALL_RATE = 8000
_MU = 255


def _as_call(take: np.ndarray) -> np.ndarray:
    """300 to 3400 Hz, in 8 bits of mu-law, and back at 16 kHz."""
    line = scipy.signal.butter(6, [300, 3400], "band", fs=_CALL_RATE, output="sos")
    x = scipy.signal.sosfilt(line, at_rate(take, RATE, _CALL_RATE)).clip(-1, 1)
    steps = np.round(127 * np.log1p(_MU * np.abs(x)) / np.log1p(_MU))
    return at_rate(np.sign(x) * np.expm1(steps / 127 * np.log1p(_MU)) / _MU, _CALL_RATE, RATE)[: len(take)].clip(-1, 1)


def _front_end(system: str, takes: Takes, call: bool = False) -> Takes:
    takes = [_as_call(take) for take in takes] if call else takes
    if system == "alone":
        return takes
    if system == "Hush":
        return neural.hush(takes)
    preset, focus = "telephone" if call else "sphinx", "all" if system == "every voice" else "near"
    config = Config(preset=preset, sample_rate=RATE, audio=True, target="neural", focus=focus)
    processor, heard = Processor(config), []
    for take in takes:
        if system == "near, upload":
            processor = Processor(config)
            processor.prime(take)
        heard.append(at_rate(processor.process(take).audio, config.output_rate, RATE))
    return heard


def count_errors(system: str, row: str) -> Counts:
    name, recognizer, *call = row.split()
    if recognizer == "PocketSphinx":  # It gets evenvoice's classic features.
        return accuracy.count_errors("near" if system == "near" else recognizer, name)
    hear = partial(neural.hear, recognizer)
    return neural.count(Condition.named(name), lambda takes: map(hear, _front_end(system, takes, bool(call))))


def nobody_table() -> str:
    rows = []
    for name in WITHOUT:
        changed = [
            not np.array_equal(near, every)
            for _, takes in Condition.named(name).speakers()
            for near, every in zip(_front_end("near", takes), _front_end("every voice", takes), strict=True)
        ]
        rows.append([name, f"{sum(changed)} of {len(changed)}"])
    return table(["condition", "utterances that differ"], rows)


def main() -> None:
    jobs = [(system, row) for row, systems in BESIDE.items() for system in systems]
    measure_missing(count_errors, jobs, sys.argv[1:])
    rows = []
    for row, systems in BESIDE.items():
        name, recognizer, *call = row.split()
        cells = (cell(system, row, "alone") if system in systems else "" for system in SYSTEMS)
        label = neural.RECOGNIZERS.get(recognizer, recognizer)
        rows.append([name + ", as a call" * len(call), label, *cells])
    publish("results.md", "bystander", table(["condition", "recognizer", *SYSTEMS], rows))
    publish("results.md", "nobody", nobody_table())


if __name__ == "__main__":
    main()

"""Word error rates beside a bystander, and what `focus="near"` costs without one, for docs/results.md.

A whole run takes about an hour of one core. Errors are kept in build/, so name the systems to measure
again, or `all`. With no names, only what is missing is measured.
"""

import sys
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import scipy.signal

from benchmarks import moonshine, peers, whisper
from benchmarks.corpora import RATE, Condition, cut_like
from benchmarks.counts import Counts, measure_missing, rate, remembered
from benchmarks.pages import publish, table
from benchmarks.whisper import Takes
from evenvoice import Config, Processor
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.engine.stream.samples import to_int16
from evenvoice.evaluation.scoring import word_errors, words
from evenvoice.evaluation.trial import hear_audio, hear_normalized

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
FOCUSES = ["every voice", "near"]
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
        cleaned = remembered("Hush", np.concatenate(takes), lambda x: peers.hush(to_int16(x)).tobytes())
        return cut_like(np.frombuffer(cleaned, np.int16) / 32768, takes)
    preset, focus = "telephone" if call else "sphinx", "all" if system == "every voice" else "near"
    config = Config(preset=preset, sample_rate=RATE, audio=True, target="neural", focus=focus)
    processor, heard = Processor(config), []
    for take in takes:
        if system == "near, upload":
            processor = Processor(config)
            processor.prime(take)
        heard.append(at_rate(processor.process(take).audio, config.output_rate, RATE))
    return heard


def _count_sphinx(system: str, condition: Condition) -> Counts:
    """It gets evenvoice's classic features."""

    def listen(takes: Takes) -> Iterable[str]:
        if system == "near":
            return hear_normalized(condition.recognizer(), Config(focus="near"), takes)
        return hear_audio(condition.recognizer(), _front_end(system, takes))

    return [
        (u.speaker, len(words(u.text)), word_errors(u.text, text))
        for utterances, takes in condition.speakers()
        for u, text in zip(utterances, listen(takes), strict=True)
    ]


def count_errors(system: str, row: str) -> Counts:
    name, recognizer, *call = row.split()
    if recognizer == "PocketSphinx":
        return _count_sphinx(system, Condition.named(name))
    hear: Callable[[np.ndarray], str] = (
        moonshine.hear if recognizer == "Moonshine" else partial(whisper.hear, recognizer)
    )

    def listen(takes: Takes) -> Iterable[str]:
        for take in _front_end(system, takes, bool(call)):
            yield remembered(recognizer.lower(), take, lambda x: hear(x).encode()).decode()

    return whisper.count(Condition.named(name), listen)


def _cell(system: str, row: str, less: str) -> str:
    value, change = f"{rate(system, row).value:.1f}", rate(system, row, less)
    return value if system == less else f"{value} ({change.low:+.1f} to {change.high:+.1f})"


def main() -> None:
    jobs = [(system, row) for row, systems in BESIDE.items() for system in systems]
    jobs += [(system, f"{name} Moonshine") for name in WITHOUT for system in FOCUSES]
    measure_missing(count_errors, jobs, sys.argv[1:])
    rows = []
    for row, systems in BESIDE.items():
        name, recognizer, *call = row.split()
        cells = (_cell(system, row, "alone") if system in systems else "" for system in SYSTEMS)
        label = f"Whisper {recognizer}" if recognizer in whisper.SIZES else recognizer
        rows.append([name + ", as a call" * len(call), label, *cells])
    publish("results.md", "bystander", table(["condition", "recognizer", *SYSTEMS], rows))
    rows = [[name, *(_cell(system, f"{name} Moonshine", FOCUSES[0]) for system in FOCUSES)] for name in WITHOUT]
    publish("results.md", "nobody", table(["condition", "`all`", "`near`"], rows))


if __name__ == "__main__":
    main()

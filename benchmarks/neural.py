"""The neural recognizers' word error rates behind each front end, for docs/results.md.

A whole run takes about an hour of one core, half of it for Whisper small. Errors are kept in build/, so name the
systems to measure again, or `all`. With no names, only what is missing is measured.
"""

import sys
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from benchmarks import moonshine, parakeet, peers, wav2vec2, whisper
from benchmarks.corpora import Condition, cut_like
from benchmarks.counts import Counts, cell, measure_missing, remembered
from benchmarks.pages import publish, table
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.evaluation.scoring import word_errors, words

Takes = list[np.ndarray]

RECOGNIZERS = {"Moonshine": "Moonshine", "wav2vec2": "wav2vec2", "base": "Whisper base", "small": "Whisper small"}
NOISY = ["w-noise-5", "w-room-15"]  # The peers only remove noise, so they are run only here.
SPANISH = "w-foreign-5"
TABLES = {"mixed": ["w-clean", *NOISY, "w-children", SPANISH], "real": ["w-real-far", "w-real-crowd"]}
# These two are slow, so they hear only the harder conditions. Only Whisper knows Spanish.
_ONLY = {"wav2vec2": [*NOISY, "w-real-far", "w-children"], "small": [*NOISY, "w-real-far"]}
_LEFT_IN = 0.3  # The share of the input in a blend.
_DIGITS = {"ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"}


def _peer(name: str, clean: Callable[[np.ndarray], np.ndarray], left_in: float, takes: Takes) -> Takes:
    x = np.concatenate(takes)
    cleaned = np.frombuffer(remembered(name, x, lambda x: np.int16(clean(to_int16(x))).tobytes()), np.int16)
    return cut_like((1 - left_in) * cleaned / 32768 + left_in * x, takes)


def _evenvoice(takes: Takes) -> Takes:
    processor = Processor(Config(audio=True, target="neural"))
    return [processor.process(take).audio for take in takes]


SYSTEMS = {
    "alone": lambda takes: takes,
    "evenvoice": _evenvoice,
    "GTCRN, blended": partial(_peer, "GTCRN", peers.gtcrn, _LEFT_IN),
    "RNNoise, blended": partial(_peer, "RNNoise", peers.rnnoise, _LEFT_IN),
    "GTCRN": partial(_peer, "GTCRN", peers.gtcrn, 0),
    "RNNoise": partial(_peer, "RNNoise", peers.rnnoise, 0),
}
hush = partial(_peer, "Hush", peers.hush, 0)


def hear(recognizer: str, take: np.ndarray, language: str = "en") -> str:
    """`recognizer` is Moonshine, Parakeet, wav2vec2 or a size of Whisper."""
    english_only = {"Moonshine": moonshine.hear, "Parakeet": parakeet.hear, "wav2vec2": wav2vec2.hear}
    listen = english_only.get(recognizer) or partial(whisper.hear, recognizer, language=language)
    return remembered(recognizer.lower(), take, lambda x: listen(x).encode()).decode()


def count(condition: Condition, listen: Callable[[Takes], Iterable[str]], english: bool = True) -> Counts:
    """`listen` gives the words of one speaker's utterances. Strings of digits are left out: they become one number."""
    return [
        (u.speaker, len(words(u.text, english=english)), word_errors(u.text, text, english=english))
        for utterances, takes in condition.speakers()
        for u, text in zip(utterances, listen(takes), strict=True)
        if not set(u.text.split()) <= _DIGITS
    ]


def count_errors(system: str, row: str) -> Counts:
    name, recognizer = row.split()
    listen = partial(hear, recognizer, language="es" if name == SPANISH else "en")
    return count(Condition.named(name), lambda takes: map(listen, SYSTEMS[system](takes)), name != SPANISH)


def _is_run(name: str, recognizer: str) -> bool:
    return name in _ONLY.get(recognizer, [name]) and (name != SPANISH or recognizer == "base")


def main() -> None:
    pairs = [(name, each) for names in TABLES.values() for name in names for each in RECOGNIZERS if _is_run(name, each)]
    jobs = [(system, f"{name} {each}") for name, each in pairs for system in ("alone", "evenvoice")]
    jobs += [(system, f"{name} Moonshine") for system in SYSTEMS for name in NOISY]
    measure_missing(count_errors, jobs, sys.argv[1:])
    for title, names in TABLES.items():
        rows = [
            [name, RECOGNIZERS[each], *(cell(system, f"{name} {each}", "alone") for system in ("alone", "evenvoice"))]
            for name, each in pairs
            if name in names
        ]
        publish("results.md", title, table(["condition", "recognizer", "alone", "behind evenvoice"], rows))
    rows = [[system, *(cell(system, f"{name} Moonshine", "alone") for name in NOISY)] for system in SYSTEMS]
    publish("results.md", "neural-peers", table(["front end", *NOISY], rows))


if __name__ == "__main__":
    main()

"""Each paper's comparison, on AN4 with the trainable HMM, for docs/papers.md. About ten minutes of one core."""

import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from benchmarks.corpora import Condition, root
from benchmarks.pages import publish, table
from evenvoice import Config, Processor
from evenvoice.evaluation.scoring import grouped_error_rate, word_errors
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.io.corpora.text import read_table
from evenvoice.recognizers.hmm import HmmRecognizer, Take, storage
from evenvoice.recognizers.hmm.language import count_bigram
from evenvoice.recognizers.hmm.takes import front_end, make_take

PLAIN = Config(noise="none", warp="none")
DIGITS = ["ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"]
VOWELS = ["AA", "AE", "AH", "AO", "EH", "ER", "EY", "IH", "IY", "OW", "UW"]
SETS = {"train": Condition("an4-train"), "digits": Condition("children-dev")}


class Setup(NamedTuple):
    config: Config = PLAIN
    method: str = "plain"
    trained_on: str = "train"


class Run(NamedTuple):
    setup: Setup
    tested_on: str
    oracle: bool = False


@cache
def takes(name: str, config: Config) -> list[Take]:
    """A condition, `train`, `digits`, or `men` of the training speakers, or `women` of the development ones."""
    if name in ("men", "women"):
        return [
            take
            for take in takes("train" if name == "men" else "clean", config)
            if genders()[take.speaker] == {"men": "m", "women": "f"}[name]
        ]
    found = []
    for utterances, recordings in (SETS.get(name) or Condition.named(name)).speakers():
        processor = Processor(front_end(config))
        found += [
            make_take(u.key, u.speaker, u.text, processor.process(x).features)
            for u, x in zip(utterances, recordings, strict=True)
        ]
    return [take for take in found if name != "digits" or set(take.words) <= set(DIGITS)]


@cache
def genders() -> dict[str, str]:
    return read_table(root() / "an4-train/spk2gender") | read_table(root() / "an4-dev/spk2gender")


@cache
def trained(setup: Setup) -> HmmRecognizer:
    folder = root() / "an4-train"
    lessons = takes(setup.trained_on, setup.config)
    return HmmRecognizer.train(lessons, setup.config, folder / "words.dict", lm=folder / "lm.arpa", method=setup.method)


def _for_digits(recognizer: HmmRecognizer) -> HmmRecognizer:
    """Any digit may follow any other."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "hmm.npz")
        recognizer.save(path)
        return HmmRecognizer(replace(storage.read(path), bigram=count_bigram([a, b] for a in DIGITS for b in DIGITS)))


def count_errors(runs: list[Run]) -> dict[Run, tuple[list[int], list[int], list[str]]]:
    results = {}
    for run in runs:
        recognizer = trained(run.setup)
        tested = takes(run.tested_on, run.setup.config)
        recognizer = _for_digits(recognizer) if run.tested_on == "digits" else recognizer
        errors = [word_errors(" ".join(take.words), recognizer.recognize(take, oracle=run.oracle)) for take in tested]
        results[run] = errors, [len(take.words) for take in tested], [take.speaker for take in tested]
    return results


def _noisy(noise: str, warp: str = "none", method: str = "plain", **fields: str) -> Run:
    return Run(Setup(Config(noise=noise, warp=warp, **fields), method), "mixed-10")


def _three(trained_on: str, tested_on: str, label: str, theirs: Sequence[str]) -> list[tuple[str, Run, str]]:
    methods = {"none": "plain", "VTLN": "vtln", "MATE": "mate"}
    return [
        (f"{label}: {name}", Run(Setup(PLAIN, method, trained_on), tested_on), figure)
        for (name, method), figure in zip(methods.items(), theirs, strict=True)
    ]


def _fewer(ours: float, baseline: float) -> str:
    return f"{ours:.1f}" if ours == baseline else f"{ours:.1f}, {100 * (1 - ours / baseline):.0f}% fewer"


# Each row has its label, its run, and the paper's error rate.
TABLES = {
    "joshi": [
        ("plain MFCC", _noisy("none"), "45.1"),
        ("cepstral VTS", _noisy("vts-cepstral"), "not on this task"),
        ("VTS-0", _noisy("vts0"), _fewer(32.19, 45.1)),
        ("VTS-0, GMM-FB warp", _noisy("vts0", "auto", warp_domain="fbank"), _fewer(29.61, 45.1)),
        ("VTS-0, GMM-CEP warp", _noisy("vts0", "auto"), _fewer(28.08, 45.1)),
        ("VTS-0, two-pass warp", _noisy("vts0", method="vtln"), _fewer(27.52, 45.1)),
        ("tuned VTS, GMM-CEP warp (the default)", _noisy("vts", "auto"), ""),
    ],
    "speakers": [
        ("none", Run(Setup(), "clean"), ""),
        ("moved filters", Run(Setup(Config(noise="none", warp_method="filterbank")), "clean"), _fewer(6.17, 6.42)),
        ("interpolated energies", Run(Setup(Config(noise="none", warp_method="ife")), "clean"), _fewer(5.70, 6.42)),
        ("two-pass VTLN", Run(Setup(method="vtln"), "clean"), _fewer(29.7, 31.6)),
        ("MATE", Run(Setup(method="mate"), "clean"), "10% fewer"),
        ("elastic", Run(Setup(method="elastic"), "clean"), "under 26, from 31.6"),
        ("elastic, with the true transcript", Run(Setup(method="elastic"), "clean", True), _fewer(8.3, 31.6)),
        *_three("men", "women", "men to women", ["", "14% fewer", "70% fewer"]),
        *_three("train", "digits", "adults to children", ["", "14% fewer", "70% fewer"]),
    ],
}


def _sentences(corpus: str, config: Config) -> list[tuple[str, str, object]]:
    """Each utterance's key and speaker, and its frames from a cold start."""
    return [
        (u.key, u.speaker, Processor(config).process(soundfile.read(u.path)[0]))
        for u in list_utterances(root() / corpus)
    ]


def _vowels(name: str, corpus: str, features: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients 1 to 12 over the middle of each aligned vowel, with the vowel and the speaker."""
    rows = {key: frames.features for key, _, frames in _sentences(corpus, replace(PLAIN, features=features, cmn=False))}
    aligner = trained(Setup())
    found = []
    for take in takes(name, PLAIN):
        for phone, start, end in aligner.align(take):
            third = (end - start) // 3
            if phone in VOWELS:
                found.append((rows[take.key][start + third : end - third, 1:].mean(axis=0), phone, take.speaker))
    return tuple(map(np.array, zip(*found, strict=True)))


def _linear_classifier(x: np.ndarray, labels: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    classes = np.unique(labels)
    means = np.array([x[labels == label].mean(axis=0) for label in classes])
    weights = np.linalg.solve(np.cov((x - means[np.searchsorted(classes, labels)]).T), means.T)
    return lambda y: classes[np.argmax(y @ weights - 0.5 * np.diag(means @ weights), axis=1)]


def vowel_table() -> str:
    rows = []
    for features in ("mfcc", "scale-cepstrum"):
        classify = _linear_classifier(*_vowels("men", "an4-train", features)[:2])
        row = [features]
        x, labels, speakers = _vowels("clean", "an4-dev", features)
        men = np.array([genders()[speaker] == "m" for speaker in speakers])
        for y, truth, owners in [
            (x[men], labels[men], speakers[men]),
            (x[~men], labels[~men], speakers[~men]),
            _vowels("digits", "children-dev", features),
        ]:
            row.append(grouped_error_rate(classify(y) != truth, np.ones(len(y)), owners))
        rows.append(row)
    return table(["features", "other men", "women", "children"], rows)


def main() -> None:
    groups: dict[Setup, list[Run]] = {}
    for run in dict.fromkeys(run for rows in TABLES.values() for _, run, _ in rows):
        groups.setdefault(run.setup, []).append(run)
    with ProcessPoolExecutor() as pool:
        vowels = pool.submit(vowel_table)
        results = {run: counts for found in pool.map(count_errors, groups.values()) for run, counts in found.items()}
    for name, rows in TABLES.items():
        lines = [[label, grouped_error_rate(*results[run]), theirs] for label, run, theirs in rows]
        publish("papers.md", name, table(["method", "errors, %", "in its paper"], lines))
    publish("papers.md", "umesh", vowels.result())


if __name__ == "__main__":
    main()

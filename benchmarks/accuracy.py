"""PocketSphinx's word error rate behind each front end, for docs/results.md.

A whole run takes about an hour of one core. Each system's errors are kept in build/, so name the
systems to measure again, or `all`. With no names, only what is missing is measured.
"""

import sys

import numpy as np

from benchmarks import peers
from benchmarks.corpora import Condition
from benchmarks.counts import Counts, measure_missing, rate
from benchmarks.pages import publish, table
from benchmarks.signals import cut_like
from evenvoice import Config
from evenvoice.engine.front.samples import to_int16
from evenvoice.evaluation.scoring import word_errors, words
from evenvoice.evaluation.trial import hear_audio, hear_normalized

PEERS = {
    "PocketSphinx": lambda x: x,
    "RNNoise": peers.rnnoise,
    "GTCRN": peers.gtcrn,
    "DeepFilterNet": peers.deepfilternet,
}
OURS = {"evenvoice": Config(), "evenvoice-audio": Config(audio=True, target="classic")}
HARSH = ["mixed-10", "mixed-5", "quiet-10", "phone-15", "home-10", "room", "room-15", "commands"]
QUIET = ["children", "clean", "books"]
NOT_ON_QUIET = ["GTCRN", "DeepFilterNet"]


def count_errors(system: str, name: str) -> Counts:
    condition = Condition.named(name)
    counts = []
    for utterances, takes in condition.speakers():
        if system in PEERS:
            cleaned = PEERS[system](to_int16(np.concatenate(takes))) / 32768
            heard = hear_audio(condition.recognizer(), cut_like(cleaned, takes))
        else:
            heard = hear_normalized(condition.recognizer(), OURS[system], takes)
        counts += [
            (u.speaker, len(words(u.text)), word_errors(u.text, text))
            for u, text in zip(utterances, heard, strict=True)
        ]
    return counts


def _systems(name: str) -> list[str]:
    return [system for system in (*PEERS, *OURS) if name in HARSH or system not in NOT_ON_QUIET]


def main() -> None:
    measure_missing(count_errors, [(system, name) for name in HARSH + QUIET for system in _systems(name)], sys.argv[1:])
    rows = []
    for name in HARSH + QUIET:
        rates = {system: rate(system, name).value for system in _systems(name)}
        best = min((peer for peer in PEERS if peer in rates), key=rates.get)
        cells = (f"{rates[system]:.1f}" if system in rates else "" for system in (*PEERS, *OURS))
        rows.append([name, *cells, rate("evenvoice", name, best)])
    publish("results.md", "peers", table(["condition", *PEERS, *OURS, "evenvoice less the best peer"], rows))


if __name__ == "__main__":
    main()

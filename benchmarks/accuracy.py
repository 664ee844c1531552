"""PocketSphinx's word error rate behind each front end, for docs/results.md.

A whole run takes about an hour and a quarter of one core. Each system's errors are kept in build/, so name the
systems to measure again, or `all`. With no names, only what is missing is measured.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from benchmarks import peers
from benchmarks.corpora import Condition, cut_like
from benchmarks.counts import Counts, measure_missing, rate
from benchmarks.pages import DOCS, PROJECT, publish, table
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
WHOLE = {"PocketSphinx-whole": "PocketSphinx", "evenvoice-primed": "evenvoice"}
"""The systems that get each utterance whole, and their live selves."""
ABLATION = {
    "plain": ("plain MFCC", Config(noise="none", warp="none")),
    "vts0": ("the paper's VTS-0", Config(noise="vts0", warp="none")),
    "vts": ("tuned VTS", Config(warp="none")),
    "warp": ("warp alone", Config(noise="none")),
    "evenvoice": ("both (the default)", Config()),
    "roomless": ("both, with a model that knows no rooms", Config(model=PROJECT / "tests/data/model-1.npz")),
}
_CONFIGS = OURS | {system: config for system, (_, config) in ABLATION.items()} | {"near": Config(focus="near")}
ABLATED = ["mixed-10", "room"]
SNRS = [0, 5, 10, 20]
PLOTTED = ["PocketSphinx", "RNNoise", "evenvoice"]
HARSH = ["mixed-10", "mixed-5", "quiet-10", "phone-15", "home-10", "room", "room-15", "commands"]
QUIET = ["children", "clean", "books"]
NOT_ON_QUIET = ["GTCRN", "DeepFilterNet"]
UPLOADED = ["commands", "clean", "room"]


def count_errors(system: str, name: str) -> Counts:
    condition, counts, whole, system = Condition.named(name), [], system in WHOLE, WHOLE.get(system, system)
    for utterances, takes in condition.speakers():
        if system in PEERS:
            heard = hear_audio(
                condition.recognizer(), cut_like(PEERS[system](to_int16(np.concatenate(takes))) / 32768, takes), whole
            )
        else:
            heard = hear_normalized(condition.recognizer(), _CONFIGS[system], takes, whole)
        counts += [
            (u.speaker, len(words(u.text)), word_errors(u.text, text))
            for u, text in zip(utterances, heard, strict=True)
        ]
    return counts


def _plot() -> None:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for system, colour, marker in zip(PLOTTED, ("#625c70", "#0f766e", "#b5367a"), "s^o", strict=True):
        value, low, high = zip(*(rate(system, f"mixed-{snr}") for snr in SNRS), strict=True)
        axes.plot(SNRS, value, color=colour, marker=marker, label=system.replace("Sphinx", "Sphinx alone"))
        axes.fill_between(SNRS, low, high, color=colour, alpha=0.1, linewidth=0)
    axes.set(xlabel="SNR, dB", ylabel="word error rate, %", xticks=SNRS, ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(DOCS / "images/errors-by-snr.png", dpi=110)


def _systems(name: str) -> list[str]:
    return [system for system in (*PEERS, *OURS) if name in HARSH or system not in NOT_ON_QUIET]


def _report() -> None:
    rows, losses = [], []
    for name in HARSH + QUIET:
        rates = {system: rate(system, name).value for system in _systems(name)}
        best = min((peer for peer in PEERS if peer in rates), key=rates.get)
        cells = (f"{rates[system]:.1f}" if system in rates else "" for system in (*PEERS, *OURS))
        rows.append([name, *cells, rate("evenvoice", name, best)])
        for system in (system for system in OURS if rates[system] > rates[best]):
            losses.append([name, system, best, rate(system, name, best)])
    publish("results.md", "peers", table(["condition", *PEERS, *OURS, "evenvoice less the best peer"], rows))
    publish(
        "results.md",
        "losses",
        table(["condition", "ours", "the peer", "ours less the peer's"], losses) if losses else "None.",
    )
    rows = [[label, *(rate(system, name) for name in ABLATED)] for system, (label, _) in ABLATION.items()]
    publish("results.md", "ablation", table(["front end", *ABLATED], rows))
    rows = [
        [
            name,
            *(f"{rate(each, name).value:.1f}" for each in WHOLE),
            rate("evenvoice-primed", name, "PocketSphinx-whole"),
        ]
        for name in UPLOADED
    ]
    publish("results.md", "whole", table(["condition", "PocketSphinx", "evenvoice, primed", "the difference"], rows))
    _plot()


def main() -> None:
    jobs = [(system, name) for name in HARSH + QUIET for system in _systems(name)]
    jobs += [(system, f"mixed-{snr}") for system in PLOTTED for snr in SNRS]
    jobs += [(system, name) for system in ABLATION for name in ABLATED]
    jobs += [(system, name) for system in WHOLE for name in UPLOADED]
    measure_missing(count_errors, jobs, sys.argv[1:])
    _report()


if __name__ == "__main__":
    main()

"""Word errors where several people talk, for docs/results.md.

About half an hour of one core. Errors are kept in build/, so name the systems to measure again, or `all`.
"""

import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np

from benchmarks import peers
from benchmarks.counts import Counts, measure_missing, rate, remembered
from benchmarks.listeners import hear, label
from benchmarks.meetings import MEETINGS, Meeting
from benchmarks.pages import publish, table
from benchmarks.signals import RATE
from evenvoice import Config, Processor
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.evaluation.scoring import word_errors, words
from evenvoice.io.audio.split import audio_of

_CASTS = range(6)
_SILENT = 3e-4  # A channel with less in a round is not heard, as the service would not send it.
_PEERS = {"WPE and AuxIVA": "auxiva", "WPE and FastMNMF2": "fastmnmf2"}
_LOOP = 10  # Errors that a channel can have at most, beyond its words, so that one loop cannot decide a scene.
_PEER_ROWS = list(MEETINGS)[:5]  # Where every microphone hears every talker, and they overlap.


def ours(x: np.ndarray, split: bool = True, is_live: bool = False) -> np.ndarray:
    """As (samples, talkers), with no layout: primed as an upload for transcription is, or else live."""
    config = Config(audio=True, split=split)
    with audio_of(stream_utterance(Processor(config), [x.clip(-1, 1)], not is_live, is_live), config) as (_, blocks):
        return np.concatenate(list(blocks)).reshape(len(x), -1)


def _peer(method: str, meeting: Meeting) -> np.ndarray:
    talkers = len(meeting.rounds[0].sentences)
    separate = partial(peers.wpe_and_separation, talkers=talkers, method=method)
    kept = remembered(method, meeting.samples, lambda x: separate(x).astype(np.float32).tobytes())
    return np.frombuffer(kept, np.float32).reshape(-1, talkers)


SYSTEMS: dict[str, Callable[[Meeting], np.ndarray]] = {
    "alone": lambda meeting: meeting.samples.mean(axis=1, keepdims=True),
    "mono": lambda meeting: ours(meeting.samples, split=False),
    "split": lambda meeting: ours(meeting.samples),
    "split, live": lambda meeting: ours(meeting.samples, is_live=True),
    **{name: partial(_peer, method) for name, method in _PEERS.items()},
}


def fewest_errors(said: Sequence[str], written: Sequence[str]) -> int:
    """Each sentence is scored whole against the channel that suits it best: the optimal reference combination (ORC)."""

    def errors(channels: tuple[int, ...]) -> int:
        total = 0
        for n, text in enumerate(written):
            owned = " ".join(sentence for sentence, channel in zip(said, channels, strict=True) if channel == n)
            total += min(word_errors(owned, text, english=True), len(owned.split()) + _LOOP)
        return total

    return min(map(errors, product(range(len(written)), repeat=len(said))))


def count_errors(system: str, row: str) -> Counts:
    recognizer, name = row.split(": ")
    counts = []
    for cast in _CASTS:
        meeting = MEETINGS[name](cast)
        channels = SYSTEMS[system](meeting).T
        for span, sentences in meeting.rounds[: 2 if recognizer == "turbo" else None]:
            said = [sentence.text for sentence in sentences]
            written = [hear(recognizer, each[span]) if each[span].std() > _SILENT else "" for each in channels]
            counts.append((str(cast), len(words(" ".join(said), english=True)), fewest_errors(said, written)))
    return counts


def _costs() -> str:
    x = MEETINGS["two at an array"](0).samples
    seconds = []
    ours(x[:RATE])
    for work in (
        partial(ours, x, is_live=True),
        *(partial(peers.wpe_and_separation, x, 2, m) for m in _PEERS.values()),
    ):
        began = time.process_time()
        work()
        seconds.append((time.process_time() - began) * 60 * RATE / len(x))
    own, auxiva, fastmnmf = seconds
    return (
        f"For a minute of the first scene, evenvoice takes {own:.1f} s of CPU, "
        f"and the peers {auxiva:.0f} and {fastmnmf:.0f} s."
    )


def main() -> None:
    without_peers = [each for each in SYSTEMS if each not in _PEERS]
    rows = {f"Parakeet: {name}": list(SYSTEMS) if name in _PEER_ROWS else without_peers for name in MEETINGS}
    rows["turbo: two at an array"] = ["alone", "split"]
    measure_missing(count_errors, [(system, row) for row in rows for system in rows[row]], sys.argv[1:])
    lines = []
    for row, systems in rows.items():
        recognizer, name = row.split(": ")
        scene = name if recognizer == "Parakeet" else f"{name}, with {label(recognizer)}"
        lines.append([scene, *(f"{rate(each, row).value:.1f}" if each in systems else "" for each in SYSTEMS)])
    publish("results.md", "talkers", f"{table(['scene', *SYSTEMS], lines)}\n\n{_costs()}")


if __name__ == "__main__":
    main()

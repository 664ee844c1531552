"""How often an agent on a loudspeaker interrupts itself, and how soon it notices a person, for docs/results.md."""

import asyncio
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

import numpy as np
import soundfile

from benchmarks import agents, peers
from benchmarks.devices import AGENT_ALONE, DEVICES
from benchmarks.pages import publish, table
from benchmarks.signals import RATE
from evenvoice import Config, Filter
from evenvoice.engine.front.samples import to_int16

_FRAME = RATE // 50  # Samples.
_IN_TIME = 3 * RATE // 2  # Samples from a person's first word, within which the agent must notice them.


def calls() -> Iterator[tuple[np.ndarray, list[agents.Turn]]]:
    """Rows of (heard, played) in whole frames, and the person's turns. Each call has three; each recording one."""
    for name, count in ("w-echo-call", 10), ("w-echo-recorded", 20):
        for utterances, takes in islice(DEVICES[name].speakers(), count):
            starts = np.cumsum([0, *map(len, takes[:3])])
            turns = [
                np.add(agents.turn_in(soundfile.read(u.path)[0]), at + AGENT_ALONE)
                for u, at in zip(utterances[:3], starts, strict=False)
            ]
            yield to_int16(np.concatenate(takes[:3])[: starts[-1] // _FRAME * _FRAME]), turns


def evenvoice(x: np.ndarray) -> np.ndarray:
    """What both plugins give at their defaults, with its delay."""
    return Filter(Config(layout="MR"))(x)


def main() -> None:
    front_ends = {
        "alone": lambda x: x[:, 0].copy(),
        "behind AEC3": lambda x: peers.Aec3()(x),
        "behind evenvoice": evenvoice,
    }
    detectors = {"Pipecat": agents.pipecat, "LiveKit": agents.livekit}
    found = defaultdict(lambda: ([], []))
    minutes = 0
    for x, turns in calls():
        minutes += len(turns) * AGENT_ALONE / RATE / 60
        for front_end, clean in front_ends.items():
            heard = clean(x)
            for detector, detect in detectors.items():
                speaking = asyncio.run(detect(heard))
                false_starts, waits = found[detector, front_end]
                starts = np.diff(speaking, prepend=0) > 0
                for start, _ in turns:
                    false_starts.append(starts[max(start - AGENT_ALONE, 0) : start].sum())
                    if not speaking[start]:  # Or the agent has already stopped for its own voice.
                        noticed = speaking[start : start + _IN_TIME]
                        waits.append(noticed.argmax() / RATE if noticed.any() else np.nan)
    rows = []
    for (detector, front_end), (false_starts, waits) in sorted(found.items(), key=lambda item: item[0][0]):
        missed = f"{np.isnan(waits).sum()} of {len(waits)}"
        wait = f"{1000 * np.nanmedian(waits):.0f}"
        rows.append([f"{detector}, {front_end}", f"{sum(false_starts) / minutes:.1f}", missed, wait])
    header = ["detector", "interrupts itself, a minute", "interruptions missed", "notices after, median ms"]
    publish("results.md", "interruptions", table(header, rows))


if __name__ == "__main__":
    main()

"""`speech` beside Silero VAD, for docs/results.md. About three minutes."""

import numpy as np
import soundfile

from benchmarks import peers
from benchmarks.corpora import RATE, Condition, noises
from benchmarks.pages import publish, table
from evenvoice import Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.presets import PRESETS
from evenvoice.training.classic.measure import log_mel, speech_frames

SPHINX = PRESETS["sphinx"]
SPOKEN = {name: name for name in ("clean", "children", "commands", "books")}
SPOKEN |= dict.fromkeys(["quiet-10", "mixed-5", "home-10", "room-15"], "clean")
"""Each condition, and the one whose loud frames say where its speech is."""


def tones() -> dict[str, np.ndarray]:
    """Twelve seconds of North America's ringing and busy tones, and of a keypad."""
    t = np.arange(12 * RATE) / RATE
    key = (4 * t).astype(int)

    def pair(low: object, high: object) -> np.ndarray:
        return (np.sin(2 * np.pi * low * t) + np.sin(2 * np.pi * high * t)) / 10

    keys = pair(np.array([697, 770, 852, 941])[key % 4], np.array([1209, 1336, 1477])[key % 3])
    return {
        "ringing": pair(440, 480) * (t % 6 < 2),
        "busy": pair(480, 620) * (t % 1 < 0.5),
        "keys": keys * (t % 0.25 < 0.1),
    }


def decisions(takes: list[np.ndarray]) -> np.ndarray:
    """(2, frames): whether evenvoice and Silero take each frame for speech."""
    processor, takes = Processor(), [to_int16(x) for x in takes]
    ours = [processor.process(x).speech for x in takes]
    theirs = [p[SPHINX.window // 2 :: SPHINX.hop][: len(own)] for p, own in zip(peers.silero(takes), ours, strict=True)]
    return np.array([np.concatenate(ours), np.concatenate(theirs)]) > 0.5


def loud_frames(takes: list[np.ndarray]) -> np.ndarray:
    spectra = (log_mel(SPHINX, np.float32(np.pad(32768 * x, (1, 0))), SPHINX.hop) for x in takes)
    return np.concatenate([speech_frames(spectrum) for spectrum in spectra])


def percent(chosen: np.ndarray) -> list[str]:
    return [f"{100 * share:.1f}" for share in chosen.mean(axis=1)]


def main() -> None:
    sounds = tones() | {path.stem: soundfile.read(path)[0] for path in noises("home") + noises()}
    rows = [[name, *percent(decisions([x]))] for name, x in sounds.items()]
    publish("results.md", "false", table(["no one talking", "evenvoice", "Silero"], rows))
    rows = []
    for name, clean in SPOKEN.items():
        found = np.hstack([decisions(takes) for _, takes in Condition.named(name).speakers()])
        loud = np.concatenate([loud_frames(takes) for _, takes in Condition.named(clean).speakers()])
        rows.append([name, *percent(~found[:, loud])])
    publish("results.md", "lost", table(["speech lost", "evenvoice", "Silero"], rows))


if __name__ == "__main__":
    main()

"""The test conditions: real speech, with real noise and a channel."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
import soundfile

from evenvoice.engine.samples import to_pcm
from evenvoice.evaluation.mixing import add_noise
from evenvoice.io.corpora.listing import Utterance, by_speaker, list_utterances
from evenvoice.recognizers.sphinx import SphinxSettings

RATE = 16000
_PENALTIES = {"an4-dev": 1e-5, "children-dev": 1e-10}
"""Word insertion penalties that suit PocketSphinx's own front end."""


def root() -> Path:
    if not os.environ.get("EVENVOICE_CORPORA"):
        raise SystemExit("Set EVENVOICE_CORPORA to the folder of corpora that docs/development.md describes.")
    return Path(os.environ["EVENVOICE_CORPORA"])


def noises() -> list[str]:
    return sorted(path.stem for path in root().glob("noise/*.flac"))


class Condition(NamedTuple):
    corpus: str
    noise: str | None = None  # "mixed" gives each speaker the next noise.
    snr_db: float = 0
    channel: str | None = None

    @staticmethod
    def named(name: str) -> "Condition":
        """clean, children, books, or KIND-SNR, where KIND is a noise, mixed, quiet or phone."""
        if "-" not in name:
            return Condition({"clean": "an4-dev", "children": "children-dev", "books": "librispeech-dev"}[name])
        kind, snr_db = name.split("-")
        channel = kind if kind in ("quiet", "phone") else None
        return Condition("an4-dev", "mixed" if channel else kind, float(snr_db), channel)

    def recognizer(self) -> SphinxSettings:
        folder = root() / self.corpus
        if self.corpus not in _PENALTIES:
            return SphinxSettings()
        return SphinxSettings(folder / "lm.arpa", folder / "words.dict", None, _PENALTIES[self.corpus])

    def speakers(self) -> Iterator[tuple[list[Utterance], list[np.ndarray]]]:
        """Each speaker's utterances, and their samples as floats that int16 can hold."""
        for index, utterances in enumerate(by_speaker(list_utterances(root() / self.corpus))):
            takes = [soundfile.read(utterance.path)[0] for utterance in utterances]
            if self.noise:
                name = noises()[index % len(noises())] if self.noise == "mixed" else self.noise
                takes = add_noise(takes, soundfile.read(root() / "noise" / f"{name}.flac")[0], self.snr_db, index)
            x = np.concatenate(takes)
            if self.channel == "quiet":
                x = x / 16
            elif self.channel == "phone":
                x = scipy.signal.sosfilt(scipy.signal.butter(6, [300, 3400], "band", fs=RATE, output="sos"), x)
            yield utterances, cut_like(as_int16(x) / 32768, takes)


def as_int16(x: np.ndarray) -> np.ndarray:
    return np.frombuffer(to_pcm(x), "<i2")


def cut_like(x: np.ndarray, takes: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(x, np.cumsum([len(take) for take in takes]))[:-1]

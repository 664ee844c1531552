"""The test conditions: real speech, with real noise and a channel."""

import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
import soundfile

from evenvoice.engine.samples import to_int16
from evenvoice.evaluation.mixing import add_noise, add_room
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.recognizers.sphinx import SphinxSettings

RATE = 16000
_PENALTIES = {"an4-dev": 1e-5, "children-dev": 1e-10}
"""Word insertion penalties that suit PocketSphinx's own front end."""


def root() -> Path:
    if not os.environ.get("EVENVOICE_CORPORA"):
        raise SystemExit("Set EVENVOICE_CORPORA to the folder of corpora that docs/development.md describes.")
    return Path(os.environ["EVENVOICE_CORPORA"])


def noises(folder: str = "noise") -> list[Path]:
    return sorted(root().glob(f"{folder}/*.flac"))


_NAMED = {
    "clean": ("an4-dev",),
    "room": ("an4-dev", (), 0, "room"),
    "children": ("children-dev",),
    "books": ("librispeech-dev",),
    "commands": ("commands-dev",),
    "w-clean": ("sentences-dev",),
    "w-children": ("children-dev",),
}


class Condition(NamedTuple):
    corpus: str
    noises: Sequence[Path] = ()  # Each speaker gets the next.
    snr_db: float = 0
    channel: str | None = None

    @staticmethod
    def named(name: str) -> "Condition":
        """One of `_NAMED`, or KIND-SNR, where KIND is a noise, mixed, home, quiet, phone or room.

        With `w-` in front, the speech is sentences, and the KIND `noise` is all the noises.
        """
        if name in _NAMED:
            return Condition(*_NAMED[name])
        *sentences, kind, snr_db = name.split("-")
        files = noises("home" if kind in ("home", "room") else "noise") + noises("home") * (kind == "noise")
        channel = kind if kind in ("quiet", "phone", "room") else None
        corpus = "sentences-dev" if sentences else "an4-dev"
        return Condition(corpus, [path for path in files if path.stem == kind] or files, float(snr_db), channel)

    def recognizer(self) -> SphinxSettings:
        folder = root() / self.corpus
        if (folder / "words.gram").exists():
            return SphinxSettings(grammar=folder / "words.gram")
        if self.corpus not in _PENALTIES:
            return SphinxSettings()
        return SphinxSettings(folder / "lm.arpa", folder / "words.dict", None, _PENALTIES[self.corpus])

    def speakers(self) -> Iterator[tuple[list[Utterance], list[np.ndarray]]]:
        """Each speaker's utterances, and their samples as floats that int16 can hold."""
        rooms = noises("rooms-dev")
        for index, utterances in enumerate(by_speaker(list_utterances(root() / self.corpus))):
            takes, turn = [soundfile.read(utterance.path)[0] for utterance in utterances], index
            if self.channel == "room":
                takes = add_room(takes, soundfile.read(rooms[index % len(rooms)])[0])
                turn += index // len(rooms)  # Or a room would always have the same noise.
            if self.noises:
                takes = add_noise(takes, soundfile.read(self.noises[turn % len(self.noises)])[0], self.snr_db, index)
            x = np.concatenate(takes)
            if self.channel == "quiet":
                x = x / 16
            elif self.channel == "phone":
                x = scipy.signal.sosfilt(scipy.signal.butter(6, [300, 3400], "band", fs=RATE, output="sos"), x)
            yield utterances, cut_like(to_int16(x) / 32768, takes)


def cut_like(x: np.ndarray, takes: list[np.ndarray]) -> list[np.ndarray]:
    return np.split(x, np.cumsum([len(take) for take in takes]))[:-1]


def as_wav(take: np.ndarray) -> bytes:
    soundfile.write(body := io.BytesIO(), to_int16(take), RATE, format="WAV")
    return body.getvalue()

"""The test conditions: real speech, with real noise and a channel."""

import os
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
import soundfile

from benchmarks.signals import RATE, amplitude, cut_like, looped, quantized
from evenvoice.evaluation.mixing import add_noise, add_room
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.recognizers.sphinx.decoder import SphinxSettings

_PENALTIES = {"an4-dev": 1e-5, "children-dev": 1e-10}
"""Word insertion penalties that suit PocketSphinx's own front end."""
_DIRECT = 56  # Samples at the start of an impulse response that hold the direct sound...
_ARRIVAL = 16  # ...which peaks at this one.
_NEAR_DRR_DB = 8  # The direct-to-reverberant ratio at about arm's length.
_BYSTANDER_ALONE = 3 * RATE // 2  # Samples.
STRIDE = 37003  # Samples between the places at which a noise or a voice is begun, for successive talkers.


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
    "w-near": ("sentences-dev", (), np.inf, "bystander"),
    "w-bystander-room": ("sentences-dev", (), 10, "distances"),
    "w-real-far": ("real-far-dev",),
    "w-real-crowd": ("real-crowd-dev",),
}


class Condition(NamedTuple):
    corpus: str
    noises: Sequence[Path] = ()  # Each speaker gets the next.
    snr_db: float = 0
    channel: str | None = None
    first_room: int = 0

    @staticmethod
    def named(name: str) -> "Condition":
        """One of `_NAMED`, or KIND-SNR, where KIND is a noise, mixed, home, quiet, phone, room or bystander.

        With `w-` in front, the speech is sentences, and the KIND `noise` is all the noises.
        """
        if name in _NAMED:
            return Condition(*_NAMED[name])
        *sentences, kind, snr_db = name.split("-")
        corpus = "sentences-dev" if sentences else "an4-dev"
        if kind == "bystander":
            return Condition(corpus, (), float(snr_db), kind)
        files = noises("home" if kind in ("home", "room") else "noise")
        if kind == "noise":
            files += noises("home")
        channel = kind if kind in ("quiet", "phone", "room") else None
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
            takes = [soundfile.read(utterance.path)[0] for utterance in utterances]
            turn = index
            if self.channel == "room":
                takes = add_room(takes, soundfile.read(rooms[(self.first_room + index) % len(rooms)])[0])
                turn += index // len(rooms)  # Or a room would always have the same noise.
            if self.channel in ("bystander", "distances"):
                takes = _with_bystander(takes, index, *positions(index, self.channel == "distances"), self.snr_db)
            if self.noises:
                takes = add_noise(takes, soundfile.read(self.noises[turn % len(self.noises)])[0], self.snr_db, index)
            x = np.concatenate(takes)
            if self.channel == "quiet":
                x = x / 16
            elif self.channel == "phone":
                x = scipy.signal.sosfilt(scipy.signal.butter(6, [300, 3400], "band", fs=RATE, output="sos"), x)
            yield utterances, cut_like(quantized(x), takes)


def positions(index: int, measured: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The impulse responses of a near and a far place in one room.

    Unless both are `measured`, the near one is made from the far one: a pure direct sound, 8 dB over its reverberation.
    """
    if measured:
        far = noises("distances-dev")[::2]
        path = far[index % len(far)]
        return soundfile.read(path.with_stem(path.stem.replace("far", "near")))[0], soundfile.read(path)[0]
    rooms = noises("rooms-dev")
    far = soundfile.read(rooms[index % len(rooms)])[0]
    near = np.where(np.arange(len(far)) < _DIRECT, 0, far)
    near *= amplitude(-_NEAR_DRR_DB) / np.linalg.norm(near)
    near[_ARRIVAL] = 1
    return near, far


@cache
def bystanders() -> list[np.ndarray]:
    speakers = by_speaker(list_utterances(root() / "librispeech-dev"))
    return [np.concatenate([soundfile.read(utterance.path)[0] for utterance in group]) for group in speakers]


def other_voice(index: int, length: int) -> np.ndarray:
    return looped(bystanders()[index % len(bystanders())], length, index * STRIDE)


def _with_bystander(
    takes: list[np.ndarray], index: int, near: np.ndarray, far: np.ndarray, gap_db: float
) -> list[np.ndarray]:
    """The bystander talks throughout, `gap_db` under the talker, and is alone before and after each utterance."""
    padded = [np.pad(take, _BYSTANDER_ALONE) for take in takes]
    talker = add_room([np.concatenate(padded)], near)[0]
    other = add_room([other_voice(index, len(talker))], far)[0]
    other = other * np.concatenate(takes).std() / other.std() / amplitude(gap_db)
    return cut_like(talker + other, padded)

"""The test conditions for devices: what an array's microphones hear, and what a loudspeaker adds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import soundfile
import soxr

from benchmarks.corpora import STRIDE, Condition, noises, other_voice, positions
from benchmarks.signals import (
    LEVEL,
    RATE,
    amplitude,
    at_active_level,
    at_level,
    cut_like,
    delayed,
    heard_at,
    hiss,
    looped,
    quantized,
)
from evenvoice.io.corpora.utterance import Utterance

PLAYED_LEVEL = 0.08  # Of what a device sends to its loudspeaker.
AGENT_ALONE = 3 * RATE  # Samples before the talker breaks in.
_AGENT_TURN = 5 * RATE
DIFFUSE_FROM = RATE // 20  # Samples of a response, after which its sound comes from all sides.


class Device(NamedTuple):
    layout: str
    snr_db: float = 0  # Of the talker over the noise, the television or the echo.
    kind: str = "array"

    def speakers(self) -> Iterator[tuple[list[Utterance], list[np.ndarray]]]:
        """As `Condition.speakers`, with samples of shape (samples, channels)."""
        speakers = Condition("sentences-dev").speakers()
        if self.kind == "recorded":  # Each sentence starts cold.
            short = (pair for speaker in speakers for pair in zip(*speaker, strict=True) if len(pair[1]) < 9 * RATE)
            for index, (utterance, take) in enumerate(short):
                yield [utterance], [quantized(over_recorded_echo(take, index))]
            return
        for index, (utterances, takes) in enumerate(speakers):
            if self.kind in ("call", "headphones"):
                takes = [np.pad(take, (AGENT_ALONE, RATE // 2)) for take in takes]
                x = call(takes, index, self.kind == "call")
            else:
                takes = [np.pad(take, 3 * RATE // 2 if self.kind == "tv" else RATE // 2) for take in takes]
                x = self._in_room(takes, index)
            yield utterances, cut_like(quantized(x), takes)

    def _in_room(self, takes: list[np.ndarray], index: int) -> np.ndarray:
        here, there, *nearer = array_places(index, self.layout.count("M"))
        talker = np.concatenate(
            [heard_at(x, there if self.kind == "turns" and n % 2 else here) for n, x in enumerate(takes)]
        )
        talker = at_active_level(talker, np.concatenate(takes))
        if self.kind == "tv":
            other = heard_at(other_voice(index, len(talker)), there)
        else:
            files = noises("home") if self.kind == "quiet" else noises("noise") + noises("home")
            noise = soundfile.read(files[index % len(files)])[0]
            *around, spot = (looped(noise, len(talker), STRIDE * (index + 7 * n)) for n in range(5))
            late = (response[DIFFUSE_FROM:] for response in (here, there, *nearer))
            other = at_level(sum(map(heard_at, around, late)), 1)
            if self.kind != "turns":
                other += at_level(heard_at(spot, there), 1)
        x = talker + at_level(other, LEVEL / amplitude(self.snr_db)) + hiss(index, talker.shape)
        if "R" not in self.layout:
            return x
        played = at_level(other_voice(index + 1, len(x)), PLAYED_LEVEL)
        echo = at_level(board_echo(played, nearer[0]), LEVEL)
        return np.column_stack([0 * played, x + echo, played])


DEVICES = {
    "w-echo-recorded": Device("MR", kind="recorded"),
    "w-echo-call": Device("MR", kind="call"),
    "w-echo-none": Device("MR", kind="headphones"),
    "w-array-4": Device("MMMM", 5),
    "w-array-2": Device("MM", 5),
    "w-array-turns": Device("MMMM", 10, "turns"),
    "w-array-quiet": Device("MMMM", 30, "quiet"),
    "w-array-tv": Device("MMMM", 8, "tv"),
    "w-array-echo": Device("NMMMMR", 15),
}


def array_places(index: int, microphones: int) -> list[np.ndarray]:
    """The responses from a room's two far places, and its two near ones. A pair are neighbours on the circle."""
    paths = noises("arrays-dev")[4 * (index % 2) :][:4]
    chosen = (index + np.arange(microphones) * (1 if microphones == 2 else 8 // microphones)) % 8
    places = [soundfile.read(path)[0][:, chosen] for path in paths]
    return [places[1], places[0], *places[2:]] if index // 2 % 2 else places


def over_recorded_echo(take: np.ndarray, index: int) -> np.ndarray:
    recordings = noises("echoes-dev")
    x = soundfile.read(recordings[index % len(recordings)])[0]
    x = np.pad(x, ((0, max(AGENT_ALONE + len(take) - len(x), 0)), (0, 0)))
    near, _ = positions(index // len(recordings))
    x[AGENT_ALONE : AGENT_ALONE + len(take), 0] += at_level(heard_at(take, near), LEVEL)
    return x


def _distorted(played: np.ndarray) -> np.ndarray:
    return np.tanh(3 * played)


def board_echo(played: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """From a board's own loudspeaker, which distorts and plays 20 ms late."""
    return heard_at(delayed(_distorted(played), 0.02), responses)


def echo_through(played: np.ndarray, response: np.ndarray, ppm: float = 0) -> np.ndarray:
    """From a loudspeaker that distorts and whose clock may drift, at the talker's level while it plays."""
    echo = heard_at(_distorted(played), response)
    drifted = soxr.resample(echo, RATE, RATE * (1 + 1e-6 * ppm))
    return np.resize(at_active_level(drifted, played), len(played))


def echo_of(played: np.ndarray, index: int, ppm: float = 0) -> np.ndarray:
    """As `echo_through`, from near the microphone in one of the corpora's rooms."""
    return echo_through(played, positions(index + 1)[0], ppm)


def call(takes: list[np.ndarray], index: int, loudspeaker: bool = True) -> np.ndarray:
    """The agent talks for the first 5 s of each take. Its echo is 100 to 460 ms late, and 60 ms more from half way."""
    dry = np.concatenate(takes)
    talker = at_active_level(heard_at(dry, positions(index)[0]), dry)
    played = at_level(other_voice(index, len(dry)), PLAYED_LEVEL)
    played *= np.concatenate([np.arange(len(take)) < _AGENT_TURN for take in takes])
    heard = talker
    if loudspeaker:
        now = np.arange(len(dry))
        delay_ms = 100 + 40 * index + np.where(now > len(dry) // 2, 60, 0)
        echo = echo_of(played, index, ppm=40 * (index % 3 - 1))
        heard = talker + np.pad(echo, (RATE, 0))[RATE + now - RATE * delay_ms // 1000]
    return np.column_stack([heard + hiss(index, len(dry)), played])

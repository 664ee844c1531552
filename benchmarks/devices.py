"""The test conditions for devices: what an array's microphones hear, and what a loudspeaker adds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.signal
import soundfile
import soxr

from benchmarks.corpora import RATE, Condition, bystanders, cut_like, noises, positions
from evenvoice.engine.front.samples import to_int16
from evenvoice.io.corpora.utterance import Utterance

LEVEL = 0.05  # Of the talker's speech: -26 dBFS.
HISS = LEVEL / 100  # In each microphone.
AGENT_ALONE = 3 * RATE  # Samples before the talker breaks in.
_AGENT_TURN = 5 * RATE
DIFFUSE_FROM = RATE // 20  # Samples of a response, after which its sound comes from all sides.
_STRIDE = 37003  # Samples between the places at which a noise or a voice is begun.


class Device(NamedTuple):
    layout: str
    snr_db: float = 0  # Of the talker over the noise, the television or the echo.
    kind: str = "array"

    def speakers(self) -> Iterator[tuple[list[Utterance], list[np.ndarray]]]:
        """As `Condition.speakers`, with samples of shape (samples, channels)."""
        speakers = Condition("sentences-dev").speakers()
        if self.kind == "recorded":  # Each sentence starts cold.
            short = (pair for speaker in speakers for pair in zip(*speaker, strict=True) if len(pair[1]) < 9 * RATE)
            yield from (([u], [_rounded(over_recorded_echo(take, n))]) for n, (u, take) in enumerate(short))
            return
        for index, (utterances, takes) in enumerate(speakers):
            if self.kind in ("call", "headphones"):
                takes = [np.pad(take, (AGENT_ALONE, RATE // 2)) for take in takes]
                x = call(takes, index, self.kind == "call")
            else:
                takes = [np.pad(take, 3 * RATE // 2 if self.kind == "tv" else RATE // 2) for take in takes]
                x = self._in_room(takes, index)
            yield utterances, cut_like(_rounded(x), takes)

    def _in_room(self, takes: list[np.ndarray], index: int) -> np.ndarray:
        here, there, *nearer = array_places(index, self.layout.count("M"))
        talker = np.concatenate(
            [heard_at(x, there if self.kind == "turns" and n % 2 else here) for n, x in enumerate(takes)]
        )
        talker = at_level(talker, LEVEL * np.sqrt(np.mean(np.concatenate(takes) != 0)))
        if self.kind == "tv":
            other = heard_at(other_voice(index, len(talker)), there)
        else:
            files = noises("home") if self.kind == "quiet" else noises("noise") + noises("home")
            noise = soundfile.read(files[index % len(files)])[0]
            *around, spot = (np.resize(np.roll(noise, -_STRIDE * (index + 7 * n)), len(talker)) for n in range(5))
            late = (response[DIFFUSE_FROM:] for response in (here, there, *nearer))
            other = at_level(sum(map(heard_at, around, late)), 1) + (self.kind != "turns") * at_level(
                heard_at(spot, there), 1
            )
        x = talker + at_level(other, LEVEL / 10 ** (self.snr_db / 20)) + hiss(index, talker.shape)
        if "R" not in self.layout:
            return x
        played = at_level(other_voice(index + 1, len(x)), 0.08)
        echo = at_level(heard_at(np.pad(np.tanh(3 * played), (RATE // 50, 0))[: len(x)], nearer[0]), LEVEL)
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


def _rounded(x: np.ndarray) -> np.ndarray:
    return to_int16(x) / 32768


def hiss(seed: int, shape: int | tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(seed).normal(0, HISS, shape)


def at_level(x: np.ndarray, level: float) -> np.ndarray:
    """Scaled so that its first channel has this root mean square."""
    return x * level / x.reshape(len(x), -1)[:, 0].std()


def heard_at(x: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Through one impulse response, or through each column of several."""
    return scipy.signal.oaconvolve(x.reshape(len(x), *[1] * (responses.ndim - 1)), responses, axes=0)[: len(x)]


def other_voice(index: int, length: int) -> np.ndarray:
    return np.resize(np.roll(bystanders()[index % len(bystanders())], -index * _STRIDE), length)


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
    x[AGENT_ALONE:][: len(take), 0] += at_level(heard_at(take, positions(index // len(recordings))[0]), LEVEL)
    return x


def echo_of(played: np.ndarray, index: int, ppm: float = 0) -> np.ndarray:
    """From a loudspeaker that distorts, near the microphone, at the talker's level while it plays."""
    echo = soxr.resample(heard_at(np.tanh(3 * played), positions(index + 1)[0]), RATE, RATE * (1 + 1e-6 * ppm))
    return np.resize(at_level(echo, LEVEL * np.sqrt(np.mean(played != 0))), len(played))


def call(takes: list[np.ndarray], index: int, loudspeaker: bool = True) -> np.ndarray:
    """The agent talks for the first 5 s of each take. Its echo is 100 to 460 ms late, and 60 ms more from half way."""
    dry = np.concatenate(takes)
    talker = at_level(heard_at(dry, positions(index)[0]), LEVEL * np.sqrt(np.mean(dry != 0)))
    played = at_level(other_voice(index, len(dry)), 0.08)
    played *= np.concatenate([np.arange(len(take)) < _AGENT_TURN for take in takes])
    late = RATE * (100 + 40 * index + 60 * (np.arange(len(dry)) > len(dry) // 2)) // 1000
    echo = np.pad(echo_of(played, index, 40 * (index % 3 - 1)), (RATE, 0))[RATE + np.arange(len(dry)) - late]
    return np.column_stack([talker + loudspeaker * echo + hiss(index, len(dry)), played])

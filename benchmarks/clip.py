"""The page's samples and the README's clip: synthetic voices in a simulated room, and what Parakeet writes.

The voices are Piper's (Rhasspy; MIT), trained on the public-domain LJ Speech and on LibriVox recordings. The noise is
generated. Each sample is made to show one thing, so none is a measurement.
"""

import json

import numpy as np
import pyroomacoustics
import scipy.signal
import soundfile

from benchmarks.listeners import hear
from benchmarks.pages import DOCS, PROJECT
from benchmarks.signals import LEVEL, RATE, amplitude
from benchmarks.voices import rumble, spoken
from evenvoice import Config, Processor

Place = tuple[float, float, float]  # Metres.

SAMPLES = PROJECT / "service/evenvoice/server/page/samples"
_FORECAST = (
    "Tomorrow will be cloudy in the north, with heavy showers along the coast, and a strong wind from the west. "
    "The weekend looks warmer, although there may be fog on the hills."
)
_TIMER = "Set a timer for twelve minutes, and add olive oil and lemons to the shopping list."
_ROOM = (5.0, 4.0, 2.6)
_MICROPHONE = [(1.5, 2.0, 1.2)]
_ARRAY = [(1.6, 2.0, 1.2), (1.5, 2.1, 1.2), (1.4, 2.0, 1.2), (1.5, 1.9, 1.2)]
_LOUDSPEAKER, _NEAR, _MIDDLE, _FAR = (1.4, 1.9, 1.1), (1.85, 2.1, 1.3), (3.0, 3.1, 1.5), (4.5, 0.8, 1.0)
_ACROSS = (2.2, 0.7, 1.4)
_REVERBERATION_TIME = 0.4  # Seconds.


def _heard_from(place: Place, sound: np.ndarray, microphones: list[Place] = _MICROPHONE) -> np.ndarray:
    """Shape (samples, microphones), at unit power."""
    absorption, order = pyroomacoustics.inverse_sabine(_REVERBERATION_TIME, _ROOM)
    room = pyroomacoustics.ShoeBox(_ROOM, fs=RATE, materials=pyroomacoustics.Material(absorption), max_order=order)
    room.add_source(place, signal=sound).add_microphone_array(np.transpose(microphones)).simulate()
    return room.mic_array.signals.T / room.mic_array.signals[0, : len(sound)].std()


def _talker(text: str, place: Place, pauses: tuple[float, float], microphones: list[Place] = _MICROPHONE) -> np.ndarray:
    """`pauses` are the seconds before and after."""
    heard = _heard_from(place, spoken("ljspeech", text), microphones)
    return np.pad(heard, ([round(RATE * seconds) for seconds in pauses], (0, 0)))


def _mixed(talker: np.ndarray, other: np.ndarray, gap_db: float) -> np.ndarray:
    return LEVEL * (talker + np.resize(other, talker.shape) * amplitude(-gap_db))


def _fan(samples: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    air = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal(samples))
    return air / air.std() + 0.5 * rumble(samples, rng)


def noise(text: str) -> np.ndarray:
    talker = _talker(text, _MIDDLE, (1, 0))
    return _mixed(talker, _heard_from(_FAR, _fan(len(talker))), -2)


def bystander(text: str) -> np.ndarray:
    return _mixed(_talker(text, _NEAR, (2, 2)), _heard_from(_FAR, spoken("john", _FORECAST)), 9)


def array(text: str) -> np.ndarray:
    talker = _talker(text, _MIDDLE, (1, 0), _ARRAY)
    return _mixed(talker, _heard_from(_FAR, _fan(len(talker)), _ARRAY), -3)


def echo(text: str) -> np.ndarray:
    talker = _talker(text, _NEAR, (3, 1))
    played = 0.5 * np.resize(spoken("john", _FORECAST), len(talker))
    late = np.pad(np.tanh(2 * played), (RATE // 10, 0))
    return np.column_stack([_mixed(talker, _heard_from(_LOUDSPEAKER, late), 0), played])


def talkers(text: str) -> np.ndarray:
    """The second begins while the first is still talking."""
    first, second = text.split("\n")
    voices = [_talker(first, _MIDDLE, (0.5, 0), _ARRAY), _heard_from(_ACROSS, spoken("john", second), _ARRAY)]
    start = len(voices[0]) * 2 // 5
    mixed = np.zeros((max(len(voices[0]), start + len(voices[1])), len(_ARRAY)))
    mixed[: len(voices[0])] += voices[0]
    mixed[start : start + len(voices[1])] += voices[1]
    return _mixed(mixed, _heard_from(_FAR, _fan(len(mixed)), _ARRAY)[: len(mixed)], 25)


_SCENES = {
    echo: {
        "title": "An echo",
        "about": "The talker interrupts a device that reads a forecast. The second channel is what it plays.",
        "said": "Stop the forecast, and play some quiet music in the living room.",
        "loudspeaker": "R",
    },
    talkers: {
        "title": "Two at once",
        "about": "Two people talk over each other, on either side of the same four microphones.",
        "said": "I think we should move the launch to the first week of March, and tell the customers today.\n"
        "But the factory has not shipped the new batteries, and the manual is still missing.",
    },
    array: {
        "title": "Four microphones",
        "about": "A 20 cm circle of microphones, 2 m from the talker, beside a fan that is 3 dB louder.",
        "said": "Turn off the lights in the kitchen, close the blinds upstairs, and lock the garden door.",
    },
    bystander: {
        "title": "A bystander",
        "about": "A weather forecast runs across the room, 9 dB weaker than the talker.",
        "said": _TIMER,
        "focus": "near",
    },
    noise: {
        "title": "Noise",
        "about": "One microphone, 2 m from the talker, beside a fan that is 2 dB louder. "
        "Large recognizers need no help.",
        "said": "Please move the interview to Thursday morning, and ask the printer to deliver the posters by noon.",
    },
}


def _before_and_after(sound: np.ndarray, focus: str, layout: str | None = None) -> dict[str, np.ndarray]:
    processor = Processor(Config(target="neural", focus=focus, layout=layout, audio=True))
    processor.prime(sound)
    return {"before": sound[:, 0], "after": processor.process(sound).audio}


def main() -> None:
    SAMPLES.mkdir(exist_ok=True)
    listed = [{"file": f"{make.__name__}.flac", "focus": "all"} | about for make, about in _SCENES.items()]
    (SAMPLES / "index.json").write_text(json.dumps(listed, indent=1) + "\n")
    for make, about in zip(_SCENES, listed, strict=True):
        sound = make(about["said"])
        soundfile.write(SAMPLES / about["file"], sound, RATE)
        layout = "MR" if "loudspeaker" in about else None
        for side, heard in _before_and_after(sound, about["focus"], layout).items():
            print(about["file"], side, hear("Parakeet", heard))
    for side, sound in _before_and_after(bystander(_TIMER), "near").items():
        soundfile.write(DOCS / f"clips/{side}.flac", sound, RATE)


if __name__ == "__main__":
    main()

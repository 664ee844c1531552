"""Wake words heard, and false alarms, at a satellite with a ReSpeaker's channels, for docs/results.md.

About fifteen minutes of one core. evenvoice is live, and is given no layout.
"""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np
import pymicro_wakeword
import pyopen_wakeword
import soundfile

from benchmarks import peers
from benchmarks.corpora import Condition, bystanders, root
from benchmarks.devices import PLAYED_LEVEL, array_places, board_echo
from benchmarks.pages import publish, table
from benchmarks.signals import LEVEL, RATE, amplitude, at_active_level, at_level, heard_at, hiss, looped
from benchmarks.voices import PIPER_VOICES, spoken
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16

PHRASES = {"okay_nabu": "Okay nah boo.", "hey_jarvis": "Hey Jarvis.", "hey_mycroft": "Hey Mycroft.", "alexa": "Alexa."}
_LENGTH_SCALES = 1.0, 1.25
_PLACES = 4  # Two in each of two rooms. Each hears every call.
_CALL_EVERY = 12 * RATE
_IN_TIME = RATE  # Samples after a call's end, within which it must be detected.
_REFRACTORY = 2 * RATE  # Samples after a detection in which another is ignored, as in linux-voice-assistant.
_CHUNK = 1280  # Samples: openWakeWord's step.
_OPEN_THRESHOLD = 0.5  # As its makers advise. A microWakeWord model holds its own.

Detection = tuple[int, str]  # The sample, and the model.


class Call(NamedTuple):
    model: str
    start: int
    end: int


class Scene(NamedTuple):
    sound: str | None = None  # "music" or "speech".
    from_device: bool = False
    over_talker_db: float = 0


SCENES = {
    "quiet": Scene(),
    "its own music, 10 dB louder": Scene("music", True, 10),
    "its own speech, 10 dB louder": Scene("speech", True, 10),
    "a television, as loud": Scene("speech", False, 0),
}


@cache
def _programme(sound: str) -> np.ndarray:
    if sound == "music":
        return soundfile.read(root() / "home/music.flac")[0]
    sentences = (take for _, takes in Condition("sentences-dev").speakers() for take in takes)
    return np.concatenate([at_level(each, 1) for each in (*bystanders(), *sentences)])


def at_board(talker: np.ndarray, scene: Scene, place: int) -> np.ndarray:
    """int16 in the layout NMMMMR. The talker is 2 m away, and is digitally silent between calls."""
    here, there, loudspeaker, _ = array_places(place, 4)
    microphones = at_active_level(heard_at(talker, here), talker, LEVEL / 2)
    microphones += hiss(place, microphones.shape)
    played = np.zeros(len(talker))
    if scene.sound:
        sound = at_level(looped(_programme(scene.sound), len(talker), place * len(talker)), PLAYED_LEVEL)
        if scene.from_device:
            played = sound
            heard = board_echo(played, loudspeaker)
        else:
            heard = heard_at(sound, there)
        microphones += at_level(heard, LEVEL / 2 * amplitude(scene.over_talker_db))
    return to_int16(np.column_stack([np.zeros(len(talker)), microphones, played]))


@cache
def _calls() -> tuple[np.ndarray, list[Call]]:
    wanted = list(itertools.product(_LENGTH_SCALES, PIPER_VOICES, PHRASES))
    talker = np.zeros(_CALL_EVERY * len(wanted))
    calls = []
    for index, (length_scale, voice, model) in enumerate(wanted):
        said = at_level(spoken(voice, PHRASES[model], length_scale), 1)
        start = index * _CALL_EVERY + _CALL_EVERY // 2
        talker[start : start + len(said)] = said
        calls.append(Call(model, start, start + len(said)))
    return talker, calls


def _chunks(x: np.ndarray) -> Iterator[tuple[int, bytes]]:
    return ((end, x[end - _CHUNK : end].tobytes()) for end in range(_CHUNK, len(x) + 1, _CHUNK))


def micro_wake_word(x: np.ndarray) -> Iterator[Detection]:
    features = pymicro_wakeword.MicroWakeWordFeatures()
    models = {name: pymicro_wakeword.MicroWakeWord.from_builtin(pymicro_wakeword.Model(name)) for name in PHRASES}
    for at, chunk in _chunks(x):
        for frame in features.process_streaming(chunk):
            yield from ((at, name) for name, model in models.items() if model.process_streaming(frame))


def open_wake_word(x: np.ndarray) -> Iterator[Detection]:
    features = pyopen_wakeword.OpenWakeWordFeatures.from_builtin()
    models = {name: pyopen_wakeword.OpenWakeWord.from_builtin(pyopen_wakeword.Model(name)) for name in PHRASES}
    for at, chunk in _chunks(x):
        for frame in features.process_streaming(chunk):
            for name, model in models.items():
                if max(model.process_streaming(frame), default=0) > _OPEN_THRESHOLD:
                    yield at, name


def _evenvoice(board: np.ndarray) -> np.ndarray:
    processor = Processor(Config(audio=True))
    blocks = np.array_split(board, len(board) // _CHUNK)
    return to_int16(np.concatenate([processor.push(block).audio for block in blocks]))


DETECTORS = {"microWakeWord": micro_wake_word, "openWakeWord": open_wake_word}
SYSTEMS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "alone": lambda board: board[:, 1],
    "AEC3": lambda board: peers.aec3(board[:, [1, 5]]),
    "evenvoice": _evenvoice,
}


def score(detections: Iterator[Detection], calls: list[Call]) -> tuple[int, int]:
    """The calls that were heard, and the false alarms. Another model's detection during a call is neither."""
    heard = set()
    false_alarms = 0
    last_alarm = -_REFRACTORY
    for at, model in detections:
        during = [call for call in calls if call.start <= at <= call.end + _IN_TIME]
        if during and during[0].model == model:
            heard.add(during[0])
        elif not during and at - last_alarm >= _REFRACTORY:
            false_alarms += 1
            last_alarm = at
    return len(heard), false_alarms


def _measure(scene: str) -> np.ndarray:
    """Shape (detectors, systems, 2): `score`, summed over the places."""
    talker, calls = _calls()
    totals = np.zeros((len(DETECTORS), len(SYSTEMS), 2), int)
    for place in range(_PLACES):
        board = at_board(talker, SCENES[scene], place)
        for column, front_end in enumerate(SYSTEMS.values()):
            x = front_end(board)
            totals[:, column] += [score(detect(x), calls) for detect in DETECTORS.values()]
        print(scene, place, totals.tolist(), flush=True)
    return totals


def main() -> None:
    with ProcessPoolExecutor() as pool:
        measured = dict(zip(SCENES, pool.map(_measure, SCENES), strict=True))
    talker, calls = _calls()
    hours = _PLACES * len(talker) / RATE / 3600
    rows = [
        [scene, detector, *(f"{heard}/{false_alarms / hours:.0f}" for heard, false_alarms in cells)]
        for scene, totals in measured.items()
        for detector, cells in zip(DETECTORS, totals, strict=True)
    ]
    method = f"Each row has {_PLACES * len(calls)} calls in {60 * hours:.0f} minutes."
    publish("results.md", "wake-words", table(["scene", "detector", *SYSTEMS], rows) + f"\n\n{method}")


if __name__ == "__main__":
    main()

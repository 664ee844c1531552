"""The README's clip, before and after: two synthetic voices in a simulated room, and what Whisper base writes.

The voices are Piper's (Rhasspy; MIT), trained on the public-domain LJ Speech and on LibriVox recordings.
"""

import numpy as np
import pyroomacoustics
import soundfile
from huggingface_hub import hf_hub_download
from piper import PiperVoice, SynthesisConfig

from benchmarks import whisper
from benchmarks.corpora import RATE
from benchmarks.pages import DOCS, publish, table
from evenvoice import Config, Processor
from evenvoice.engine.spectrum.resample import at_rate

_TALKER = "Set a timer for twelve minutes, and add olive oil and lemons to the shopping list."
_BYSTANDER = (
    "Tomorrow will be cloudy in the north, with heavy showers along the coast, and a strong wind from the west. "
    "The weekend looks warmer, although there may be fog on the hills."
)
_GAP_DB = 9  # By which the bystander is weaker.
_LEAD = 2 * RATE  # Samples for which the bystander is alone, before the talker and after.
_ROOM = (5.0, 4.0, 2.6)  # Metres, as are the next three.
_MICROPHONE = (1.5, 2.0, 1.2)
_NEAR = (1.85, 2.1, 1.3)
_FAR = (4.5, 0.8, 1.0)
_REVERBERATION_TIME = 0.4  # Seconds.


def _spoken(name: str, text: str) -> np.ndarray:
    stem = f"en/en_US/{name}/medium/en_US-{name}-medium.onnx"
    voice = PiperVoice.load(*(hf_hub_download("rhasspy/piper-voices", stem + end) for end in ("", ".json")))
    parts = [each.audio_float_array for each in voice.synthesize(text, SynthesisConfig(noise_scale=0, noise_w_scale=0))]
    return at_rate(np.concatenate(parts), voice.config.sample_rate, RATE)


def _heard_from(place: tuple[float, ...], voice: np.ndarray) -> np.ndarray:
    """At unit power."""
    absorption, order = pyroomacoustics.inverse_sabine(_REVERBERATION_TIME, _ROOM)
    room = pyroomacoustics.ShoeBox(_ROOM, fs=RATE, materials=pyroomacoustics.Material(absorption), max_order=order)
    room.add_source(place, signal=voice).add_microphone(_MICROPHONE).simulate()
    return room.mic_array.signals[0] / room.mic_array.signals[0, : len(voice)].std()


def main() -> None:
    talker = np.pad(_heard_from(_NEAR, _spoken("ljspeech", _TALKER)), _LEAD)
    bystander = np.resize(_heard_from(_FAR, _spoken("john", _BYSTANDER)), len(talker))
    before = 0.05 * (talker + bystander * 10 ** (-_GAP_DB / 20))
    processor = Processor(Config(target="neural", focus="near", audio=True))
    processor.prime(before)
    rows = []
    for name, sound in {"before": before, "after": processor.process(before).audio}.items():
        soundfile.write(DOCS / f"clips/{name}.flac", sound, RATE)
        rows.append([f"[{name}](docs/clips/{name}.flac)", whisper.hear("base", sound).strip()])
    publish("../README.md", "clip", table(["listen", "Whisper base writes"], rows))


if __name__ == "__main__":
    main()

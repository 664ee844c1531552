"""OpenAI's Whisper, run by faster-whisper in int8, which loads in a moment and needs no PyTorch. The tests use it."""

from functools import cache

import numpy as np

from benchmarks.signals import RATE
from evenvoice.engine.front.samples import to_int16


@cache
def _model(size: str) -> object:
    from faster_whisper import WhisperModel

    from benchmarks.weights import whisper_folder

    return WhisperModel(str(whisper_folder(size)), compute_type="int8", cpu_threads=1)


def hear(size: str, take: np.ndarray, language: str = "en") -> str:
    """Greedy, and with a bound on the tokens for each second, so that one loop cannot decide a condition."""
    segments, _ = _model(size).transcribe(
        to_int16(take) / np.float32(32768),
        language=language,
        beam_size=1,
        temperature=0,
        no_speech_threshold=None,
        without_timestamps=True,
        max_new_tokens=min(16 + 16 * len(take) // RATE, 440),
    )
    return " ".join(segment.text for segment in segments)

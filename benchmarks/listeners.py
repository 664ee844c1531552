"""The neural recognizers that judge a front end, and their word errors on a condition."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from benchmarks import moonshine, whisper
from benchmarks.counts import Counts, cell, rate, remembered
from benchmarks.pages import publish, table
from benchmarks.signals import RATE
from evenvoice.engine.front.samples import to_int16
from evenvoice.evaluation.scoring import word_errors, words
from evenvoice.recognizers.base import RecognitionOptions
from evenvoice.recognizers.hub.files import folder_of

Takes = list[np.ndarray]

MODELS = {
    "Parakeet": "nvidia/parakeet-tdt-0.6b-v3",
    "turbo": "openai/whisper-large-v3-turbo",
    "wav2vec2": "facebook/wav2vec2-base-960h",
}
"""These run as `--recognizer` runs them."""
_OTHERS = {"Moonshine": moonshine.hear, "tiny": partial(whisper.hear, "tiny")}
_TURBO_WINDOWS = 1  # For each speaker. One takes a core 11 s, however little it holds.
_WINDOW = 30 * RATE
_DIGITS = {"ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"}


def label(recognizer: str) -> str:
    return "Whisper turbo" if recognizer == "turbo" else recognizer


@cache
def _model(recognizer: str) -> Any:
    import torch

    from evenvoice.recognizers.hub.model import Model

    torch.set_num_threads(1)
    return Model(folder_of(MODELS[recognizer]))


def hear(recognizer: str, take: np.ndarray) -> str:
    def listen(x: np.ndarray) -> str:
        if recognizer in _OTHERS:
            return _OTHERS[recognizer](x)
        return _model(recognizer).transcribe(to_int16(x), RATE, RecognitionOptions(language="en")).text

    return remembered(recognizer.lower(), take, lambda x: listen(x).encode()).decode()


def _in_windows(pairs: list[tuple[str, np.ndarray]]) -> Iterator[tuple[str, np.ndarray]]:
    """Sentences end to end, as many as one of Whisper's windows holds."""
    text, take = pairs[0]
    for more_text, more in pairs[1:]:
        if len(take) + len(more) > _WINDOW:
            yield text, take
            text, take = more_text, more
        else:
            text, take = f"{text} {more_text}", np.concatenate([take, more])
    yield text, take


def count(condition: Any, front_end: Callable[[Takes], Takes], recognizer: str) -> Counts:
    """`front_end` gets one speaker's utterances. Strings of digits are left out: they become one number."""
    counts = []
    for utterances, takes in condition.speakers():
        pairs = [(u.text, take) for u, take in zip(utterances, front_end(takes), strict=True)]
        pairs = [(text, take) for text, take in pairs if not set(text.split()) <= _DIGITS]
        if recognizer == "turbo":
            pairs = islice(_in_windows([pair for pair in pairs if len(pair[1]) <= _WINDOW]), _TURBO_WINDOWS)
        for text, take in pairs:
            errors = word_errors(text, hear(recognizer, take), english=True)
            counts.append((utterances[0].speaker, len(words(text, english=True)), errors))
    return counts


def publish_rates(mark: str, columns: list[str], rows: dict[str, list[str]]) -> None:
    """A row is a condition and a recognizer. The last column also has the interval of its change from `alone`."""
    lines = []
    for row, systems in rows.items():
        name, recognizer = row.split()
        others = (f"{rate(system, row).value:.1f}" if system in systems else "" for system in columns[:-1])
        lines.append([name, label(recognizer), *others, cell(columns[-1], row, "alone")])
    publish("results.md", mark, table(["condition", "recognizer", *columns], lines))

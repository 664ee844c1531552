"""Load PocketSphinx for a task, ready for evenvoice's features."""

import platform
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from evenvoice.errors import ConfigError, RecognizerError
from evenvoice.presets import CEPSTRA, FRAME_SHIFT, LIFTER, PRESETS
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.sphinx.dictionary import fitted, task_words

# The most HMMs and words in a frame. Unpruned, the general model is several times slower and no better.
_GENERAL_PRUNING = {"maxhmmpf": 3000, "maxwpf": 10}


def require_pocketsphinx() -> None:
    if find_spec("pocketsphinx") is None:
        remedy = "Give evenvoice a --recognizer or an --upstream, or install evenvoice[pocketsphinx]."
        if (platform.machine(), *sys.version_info[:2]) == ("aarch64", 3, 12):
            remedy = (
                "Give evenvoice a --recognizer or an --upstream. PocketSphinx has no wheel for Python 3.12 here, "
                "so for that use Python 3.11 or 3.13, or compile it: "
                "apt install build-essential python3-dev, and then pip install pocketsphinx."
            )
        raise RecognizerError(f"There is no recognizer. {remedy}")


@dataclass(frozen=True)
class SphinxSettings:
    """The operator's choice of what can be recognized. With none, PocketSphinx's general English model."""

    lm: Path | None = None
    dictionary: Path | None = None
    grammar: Path | None = None
    insertion_penalty: float | None = None

    def __post_init__(self) -> None:
        if self.lm and self.grammar:
            raise ConfigError("A language model and a grammar were both given. Give one.")
        if self.insertion_penalty is not None and not 0 < self.insertion_penalty < np.inf:
            raise ConfigError(f"The insertion penalty cannot be {self.insertion_penalty}. Give a factor above 0.")
        for path in (self.lm, self.dictionary, self.grammar):
            if path is not None and not path.is_file():
                raise ConfigError(f"There is no file {path}. Check the language model, dictionary and grammar paths.")

    @staticmethod
    def of(settings: RecognizerSettings) -> "SphinxSettings":
        return SphinxSettings(settings.lm, settings.dictionary, settings.grammar, settings.insertion_penalty)

    def decoder(self, *, own_front_end: bool = False) -> Any:
        """With `own_front_end`, the decoder will be given audio, so it keeps its own mean normalization (CMN)."""
        require_pocketsphinx()
        files = {"lm": self.lm, "dict": self.dictionary, "jsgf": self.grammar}
        options: dict[str, Any] = {name: str(path) for name, path in files.items() if path}
        if not (self.lm or self.grammar):
            options |= _GENERAL_PRUNING
        if self.insertion_penalty is not None:
            options["wip"] = self.insertion_penalty
        decoder = self._load(options)
        _check_features(decoder.config)
        return decoder if own_front_end else without_cmn(decoder)

    def _load(self, options: dict[str, Any]) -> Any:
        """Load with the dictionary as it is. If PocketSphinx then lacks some of the words, load with a fitted copy."""
        import pocketsphinx

        def load(**changes: Any) -> Any:
            with suppress(RuntimeError, ValueError):
                return pocketsphinx.Decoder(loglevel="FATAL", **options | changes)

        decoder = load()
        if self.dictionary or self.lm or (self.grammar and decoder is None):
            dictionary = self.dictionary or Path(pocketsphinx.Config()["dict"])
            entries = fitted(dictionary, task_words(self.lm, self.grammar))
            if decoder is None or not all(map(decoder.lookup_word, entries)):
                with tempfile.TemporaryDirectory() as folder:
                    path = Path(folder, "words.dict")
                    path.write_text("".join(f"{word} {phones}\n" for word, phones in entries.items()), "utf-8")
                    decoder = load(dict=str(path))
            if decoder:
                _check_phones(decoder, entries)
        if decoder is None:
            raise RecognizerError(
                "PocketSphinx cannot load its model, or the language model, dictionary or grammar. "
                "Check that they are ARPA, CMU dictionary and JSGF files in UTF-8, with the same words."
            )
        return decoder


def without_cmn(decoder: Any) -> Any:
    decoder.config["cmn"] = "none"  # The acoustic model's own settings override the constructor's.
    decoder.reinit_feat()
    return decoder


def _check_phones(decoder: Any, entries: dict[str, str]) -> None:
    lost = [word for word in entries if not decoder.lookup_word(word)]
    if 2 * len(lost) > len(entries):
        raise RecognizerError(
            f"PocketSphinx's model lacks the phones of most words, such as {lost[0]} ({entries[lost[0]]}). "
            "Give a dictionary in the phones of CMUdict."
        )


def _check_features(settings: Any) -> None:
    """POCKETSPHINX_PATH can name another acoustic model. With other features it would only give wrong words."""
    preset = PRESETS["sphinx"]
    filter_bank = {"samprate": preset.rate, "nfilt": preset.bands, "lowerf": preset.low, "upperf": preset.high}
    cepstra = {"transform": "dct", "lifter": LIFTER, "ncep": CEPSTRA, "frate": round(1 / FRAME_SHIFT)}
    for name, value in (filter_bank | cepstra).items():
        if settings[name] != value:
            raise RecognizerError(
                f"PocketSphinx's acoustic model has {name}={settings[name]}, but evenvoice's features have {value}. "
                "Use the stock en-us model, or give yours the audio of `evenvoice normalize`."
            )


def hypothesis(decoder: Any) -> str:
    best = decoder.hyp()
    return str(best.hypstr) if best else ""

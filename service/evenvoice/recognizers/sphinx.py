"""PocketSphinx, fed with evenvoice's features and cut into utterances by its speech probability."""

import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats
from evenvoice.errors import ConfigError, RecognizerError
from evenvoice.presets import CEPSTRA, FRAME_SHIFT, LIFTER, PRESETS
from evenvoice.recognizers.base import Result, Wishes
from evenvoice.recognizers.sphinx_dictionary import fitted, task_words

_SPEECH = 0.5
_ONSET = 3
"""Speech frames in a row that open an utterance."""
_LEAD_IN, _PAUSE = 50, 90
"""Frames kept from before the onset, and frames without speech that close the utterance."""
_LONGEST = 3000
"""After 30 s any frame that is not speech closes it, and after twice that any frame, so that memory is bounded."""
_BLOCK = 50
"""Frames handed over at once. PocketSphinx drops what overflows its live buffer."""


def require_pocketsphinx() -> None:
    if find_spec("pocketsphinx") is None:
        raise RecognizerError("Recognition needs the pocketsphinx extra. Install evenvoice[pocketsphinx].")


def sphinx_config(config: Config) -> Config:
    if config.preset != "sphinx":
        raise ConfigError(f"PocketSphinx's model needs the preset sphinx, not {config.preset}. Leave preset out.")
    return replace(config, features="mfcc", cmn=True, deltas=0, audio=False)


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

    def decoder(self, *, own_front_end: bool = False) -> Any:
        require_pocketsphinx()
        files = {"lm": self.lm, "dict": self.dictionary, "jsgf": self.grammar}
        options: dict[str, Any] = {name: str(path) for name, path in files.items() if path}
        if not (self.lm or self.grammar):  # Unpruned, the general model is several times slower and no better.
            options |= {"maxhmmpf": 3000, "maxwpf": 10}
        if self.insertion_penalty is not None:
            options["wip"] = self.insertion_penalty
        decoder = self._load(options)
        _check_features(decoder.config)
        if not own_front_end:
            decoder.config["cmn"] = "none"  # The acoustic model's own settings override the constructor's.
            decoder.reinit_feat()
        return decoder

    def _load(self, options: dict[str, Any]) -> Any:
        """The dictionary is used as it is if PocketSphinx takes all that it could of it, and is fitted first if not."""
        import pocketsphinx

        def load(**changes: Any) -> Any:
            with suppress(RuntimeError, ValueError):
                return pocketsphinx.Decoder(loglevel="FATAL", **options | changes)

        decoder = load()
        if self.dictionary or self.lm or (self.grammar and decoder is None):
            entries = fitted(self.dictionary or Path(pocketsphinx.Config()["dict"]), task_words(self.lm, self.grammar))
            if decoder is None or not all(map(decoder.lookup_word, entries)):
                with tempfile.TemporaryDirectory() as folder:
                    (path := Path(folder, "words.dict")).write_text(
                        "".join(f"{w} {p}\n" for w, p in entries.items()), "utf-8"
                    )
                    decoder = load(dict=str(path))
            if decoder and 2 * len(lost := [word for word in entries if not decoder.lookup_word(word)]) > len(entries):
                raise RecognizerError(
                    f"PocketSphinx's model lacks the phones of most words, such as {lost[0]} ({entries[lost[0]]}). "
                    "Give a dictionary in the phones of CMUdict."
                )
        if decoder is None:
            raise RecognizerError(
                "PocketSphinx cannot load its model, or the language model, dictionary or grammar. "
                "Check that they are ARPA, CMU dictionary and JSGF files in UTF-8, with the same words."
            )
        return decoder


def _check_features(settings: Any) -> None:
    """POCKETSPHINX_PATH can name another acoustic model. With other features it would only give wrong words."""
    preset = PRESETS["sphinx"]
    ours = {"samprate": preset.rate, "nfilt": preset.bands, "lowerf": preset.low, "upperf": preset.high}
    for name, value in (ours | {"transform": "dct", "lifter": LIFTER, "ncep": CEPSTRA, "frate": 100}).items():
        if settings[name] != value:
            raise RecognizerError(
                f"PocketSphinx's acoustic model has {name}={settings[name]}, but evenvoice's features have {value}. "
                "Use the stock en-us model, or give yours the audio of `evenvoice normalize`."
            )


def hypothesis(decoder: Any) -> str:
    best = decoder.hyp()
    return str(best.hypstr) if best else ""


class LiveDecoder:
    """Decodes one stream after another. Long pauses are not decoded at all."""

    def __init__(self, settings: SphinxSettings) -> None:
        self._decoder = settings.decoder()
        self._default_search = self._decoder.current_search()
        self._open = False
        self.begin(Wishes())

    def begin(self, wishes: Wishes, frame: int = 0) -> None:
        """Start a stream at `frame`, dropping what is left of the last."""
        if self._open:
            self._decoder.end_utt()
        self._decoder.activate_search(self._default_search)
        if wishes.phrase_list is not None:
            self._restrict(wishes.phrase_list)
        self._open, self._words = False, wishes.words
        self._waiting: list[Floats] = []
        self._frame, self._start, self._run, self._quiet = frame, 0, 0, 0

    @property
    def first_unanswered(self) -> int:
        """The frame from which another decoder would have to go on in this one's place."""
        return self._start if self._open else self._frame - len(self._waiting)

    def _restrict(self, phrases: tuple[str, ...]) -> None:
        """Allow only the phrases, in any order. As in Vosk, words that the dictionary lacks are passed over."""

        def known(word: str) -> str | None:
            spellings = (word, word.lower(), word.upper()) if re.fullmatch(r"[\w'.-]+", word) else ()
            return next((spelling for spelling in spellings if self._decoder.lookup_word(spelling)), None)

        choices = {" ".join(filter(None, map(known, phrase.split()))) for phrase in phrases} - {""}
        if not choices:
            raise ConfigError("No word of phrase_list is in the recognizer's dictionary. List words that are.")
        grammar = f"#JSGF V1.0; grammar phrases; public <phrases> = ({' | '.join(sorted(choices))})+;"
        self._decoder.add_jsgf_string("phrases", grammar)
        self._decoder.activate_search("phrases")

    def accept(self, features: Floats, speech: Floats) -> list[Result]:
        results = []
        for row, is_speech in zip(features, speech > _SPEECH, strict=True):
            self._waiting.append(row)
            self._frame += 1
            self._run = self._run + 1 if is_speech else 0
            self._quiet = 0 if self._run >= _ONSET else self._quiet + 1
            if not self._open:
                del self._waiting[: -_LEAD_IN - _ONSET]
                if self._run >= _ONSET:
                    self._decoder.start_utt()
                    self._open, self._start = True, self._frame - len(self._waiting)
            elif self._quiet >= _PAUSE or self._frame - self._start >= _LONGEST * (1 + is_speech):
                results.append(self.end_utterance())
        if self._open:
            self._decode_waiting()
        return [*results, Result(hypothesis(self._decoder) if self._open else "", final=False)]

    def _decode_waiting(self) -> None:
        rows = np.array(self._waiting, np.float32).reshape(-1, CEPSTRA)
        for start in range(0, len(rows), _BLOCK):
            self._decoder.process_cep(rows[start : start + _BLOCK].tobytes())
        self._waiting = []

    def end_utterance(self) -> Result:
        if not self._open:
            return Result("", final=True)
        self._decode_waiting()
        self._decoder.end_utt()
        self._open, text = False, hypothesis(self._decoder)
        return Result(text, final=True, details={"result": self._timed_words()} if self._words and text else {})

    def _timed_words(self) -> list[dict[str, Any]]:
        return [
            {
                "word": re.sub(r"\(\d+\)$", "", segment.word),
                "start": round((self._start + segment.start_frame) * FRAME_SHIFT, 2),
                "end": round((self._start + segment.end_frame + 1) * FRAME_SHIFT, 2),
                "conf": round(min(segment.prob, 1.0), 4),
            }
            for segment in self._decoder.seg()
            if segment.word[0] not in "<[(+"  # Silences and noises.
        ]

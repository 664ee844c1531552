"""The choice of a recognizer, which `serve`, `transcribe` and `evaluate` share. Each field is a flag."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from evenvoice import config
from evenvoice.errors import ConfigError

MEGABYTE = 1 << 20
EXAMPLE_MODEL = "nvidia/parakeet-tdt-0.6b-v3"
Kind = Literal["vosk", "openai", "wyoming"]
_SCHEMES: dict[str, Kind] = {"ws": "vosk", "wss": "vosk", "http": "openai", "https": "openai", "tcp": "wyoming"}

HELP = {
    "recognizer": f"Run this model in place of PocketSphinx: its name on Hugging Face's hub, such as {EXAMPLE_MODEL} "
    "or openai/whisper-large-v3-turbo, or its folder. It needs the extra `recognizer`.",
    "upstream": "A recognition server in place of PocketSphinx: http(s)://HOST/v1 (OpenAI's API), "
    "http://HOST:PORT/inference (whisper.cpp), tcp://HOST:PORT (Wyoming) or ws(s)://HOST (Vosk).",
    "upstream_api_key": "Its key. Prefer the variable EVENVOICE_UPSTREAM_API_KEY, since other users can see a flag.",
    "upstream_model": "The model to ask it for, unless a client names one. "
    "It also stands in for any of OpenAI's that the upstream lacks.",
    "upstream_language": "The language to tell it or the model, such as en, unless a client names one.",
    "upstream_timeout": "Seconds to wait for each of its answers, and as long again as the audio that it was sent.",
    "upstream_max_mb": "The largest request that it takes. A recording that needs more is cut at pauses.",
    "withhold": "Keep audio with no speech in it from the recognizer, which may invent words for it.",
    "target": config.HELP["target"],
    "lm": "PocketSphinx's language model, in ARPA or binary form.",
    "dictionary": "PocketSphinx's pronouncing dictionary.",
    "grammar": "A JSGF grammar, in place of a language model.",
    "insertion_penalty": "PocketSphinx's word insertion penalty. Smaller gives fewer words.",
}


@dataclass(frozen=True, kw_only=True)
class RecognizerSettings:
    recognizer: str | None = None
    upstream: str | None = field(default=None, repr=False)
    upstream_api_key: str | None = field(default=None, repr=False)
    upstream_model: str | None = None
    upstream_language: str | None = None
    upstream_timeout: float = 30
    upstream_max_mb: float = 25  # OpenAI's limit, and vLLM's.
    withhold: bool = True
    target: config.Target | None = None
    lm: Path | None = None
    dictionary: Path | None = None
    grammar: Path | None = None
    insertion_penalty: float | None = None

    def __post_init__(self) -> None:
        self._require_positive("upstream_timeout", "upstream_max_mb")
        if self.kind and self.recognizer:
            raise ConfigError("recognizer and upstream each name the recognizer. Give one or the other.")
        if self.recognizer and self.upstream_model:
            raise ConfigError("upstream_model is for an upstream, and recognizer already names a model. Leave it out.")
        if self.takes_audio and (self.lm or self.dictionary or self.grammar):
            other = "recognizer" if self.recognizer else "upstream"
            raise ConfigError(
                f"lm, dictionary and grammar are PocketSphinx's, which {other} replaces. Give one or the other."
            )
        key = (self.upstream_api_key or "").strip()  # A key that was read from a file ends in a newline.
        if not (key.isascii() and key.isprintable()):
            raise ConfigError("upstream_api_key holds characters that no header can. Copy it again.")
        object.__setattr__(self, "upstream_api_key", key or None)

    def _require_positive(self, *names: str) -> None:
        for name in names:
            if not 0 < getattr(self, name) < math.inf:
                raise ConfigError(f"{name} cannot be {getattr(self, name)}. Give a number above 0.")

    @property
    def kind(self) -> Kind | None:
        """The upstream's protocol, or None if there is no upstream."""
        if not self.upstream:
            return None
        try:
            url = urlsplit(self.upstream)
            if url.hostname and (url.port or url.scheme != "tcp") and self.upstream.isprintable():
                return _SCHEMES[url.scheme]
        except (ValueError, KeyError):
            pass
        raise ConfigError(
            "upstream is not a recognizer's URL. Give http://HOST:PORT/v1 for OpenAI's API, "
            "http://HOST:PORT/inference for whisper.cpp, tcp://HOST:PORT for Wyoming, or ws://HOST:PORT for Vosk."
        )

    @property
    def takes_audio(self) -> bool:
        """Only PocketSphinx takes features."""
        return bool(self.upstream or self.recognizer)

    @property
    def recognizer_target(self) -> config.Target:
        return config.target_of(config.Config(target=self.target, audio=self.takes_audio))

    @property
    def recognizer_name(self) -> str | None:
        """The model's name for clients, without a folder's path. It is None if the upstream chooses the model."""
        if self.recognizer:
            folder = Path(self.recognizer).expanduser()
            return folder.resolve().name if folder.is_dir() else self.recognizer
        return self.upstream_model if self.upstream else "PocketSphinx"

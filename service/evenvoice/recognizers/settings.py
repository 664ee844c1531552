"""The choice of a recognizer, which `serve`, `transcribe` and `evaluate` share. Each field is a flag."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from evenvoice import config
from evenvoice.errors import ConfigError

MEGABYTE = 1 << 20
Kind = Literal["vosk", "openai", "wyoming"]
_SCHEMES: dict[str, Kind] = {"ws": "vosk", "wss": "vosk", "http": "openai", "https": "openai", "tcp": "wyoming"}

HELP = {
    "upstream": "A recognizer in place of PocketSphinx: http(s)://HOST/v1 (OpenAI's API), "
    "http://HOST:PORT/inference (whisper.cpp), tcp://HOST:PORT (Wyoming) or ws(s)://HOST (Vosk).",
    "upstream_api_key": "Its key. Prefer the variable EVENVOICE_UPSTREAM_API_KEY, since other users can see a flag.",
    "upstream_model": "The model to ask it for, unless a client names one. "
    "It also stands in for any of OpenAI's that the upstream lacks.",
    "upstream_language": "The language to tell it, such as en, unless a client names one.",
    "upstream_timeout": "Seconds to wait for each of its answers, and as long again as the audio that it was sent.",
    "upstream_max_mb": "The largest request that it takes. A recording that needs more is cut at pauses.",
    "withhold": "Keep audio with no speech in it from the upstream, which may invent words for it.",
    "target": config.HELP["target"],
    "lm": "PocketSphinx's language model, in ARPA or binary form.",
    "dictionary": "PocketSphinx's pronouncing dictionary.",
    "grammar": "A JSGF grammar, in place of a language model.",
    "insertion_penalty": "PocketSphinx's word insertion penalty. Smaller gives fewer words.",
}


@dataclass(frozen=True, kw_only=True)
class RecognizerSettings:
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
        if self.kind and (self.lm or self.dictionary or self.grammar):
            raise ConfigError(
                "lm, dictionary and grammar are PocketSphinx's, which upstream replaces. Give one or the other."
            )
        key = (self.upstream_api_key or "").strip()  # One that was read from a file ends in a newline.
        if not (key.isascii() and key.isprintable()):
            raise ConfigError("upstream_api_key holds characters that no header can. Copy it again.")
        object.__setattr__(self, "upstream_api_key", key or None)

    def _require_positive(self, *names: str) -> None:
        for name in names:
            if not 0 < getattr(self, name) < math.inf:
                raise ConfigError(f"{name} cannot be {getattr(self, name)}. Give a number above 0.")

    @property
    def kind(self) -> Kind | None:
        """The upstream's protocol, or None for PocketSphinx."""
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
    def recognizer_target(self) -> config.Target:
        """An upstream takes audio, and PocketSphinx features."""
        return config.target_of(config.Config(target=self.target, audio=bool(self.upstream)))

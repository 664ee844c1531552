"""What the operator decides. Each field is a flag of `evenvoice serve` and an EVENVOICE_ variable."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Literal

from evenvoice import config
from evenvoice.errors import ConfigError
from evenvoice.recognizers import settings as recognizers
from evenvoice.recognizers.turn_rules import LONGEST_SILENCE, TurnRules

_PREFIX = "EVENVOICE_"
_LOOPBACK = "127.0.0.1"
_MAX_PORT = 65535
_SPHINX_DECODERS = 8  # The default of max_decoders with PocketSphinx, where each recognition takes a process.
_UPSTREAM_DECODERS = 256  # The default with other recognizers, where a recognition takes a socket or a queue's entry.
_TYPO_SIMILARITY = 0.75  # A variable whose name is this similar to a setting's is taken for a misspelling.

HELP = {
    "host": "The address to listen on. 0.0.0.0 opens the service to other machines.",
    "port": "The port to listen on.",
    "workers": "Processes. Each uses one core for streams, and has its own limits.",
    "model": "A model from `evenvoice train`, served in place of its preset's own.",
    "focus": f"{config.HELP['focus']} It holds for every client that names none.",
    "layout": "What the channels are, for every client that names no layout and has that many. By default it is found.",
    "silence": "Seconds without speech that end a turn, for every stream, Vosk or Wyoming client that names none.",
    "api_key": "Require this key. Prefer the variable, since other users can see a flag.",
    "allow_origins": "Other sites whose pages may call the service, separated by commas; * for all.",
    "wyoming_port": "Also serve Wyoming, for Home Assistant, on this port. It has no authentication.",
    "wyoming_host": "The address for that. Whoever reaches it can have audio transcribed, with no key.",
    "wyoming_endpointing": "End a Wyoming turn when the talker stops, though a television talks on.",
    "zeroconf": "Announce the Wyoming port on the local network, where Home Assistant finds it.",
    **recognizers.HELP,
    "max_body_mb": "The largest upload.",
    "max_duration": "The most seconds that an upload may decode to.",
    "max_message_mb": "The largest WebSocket message.",
    "max_streams": "Open WebSockets and Wyoming connections per worker.",
    "max_uploads": "Uploads in progress per worker.",
    "max_decoders": f"Recognitions in progress per worker: by default {_SPHINX_DECODERS}, "
    f"or {_UPSTREAM_DECODERS} with an upstream or a model.",
    "idle_timeout": "Seconds for which a client may neither send nor read, and an unused decoder is kept.",
    "drain_timeout": "Seconds that streams, and then uploads, get to finish after SIGTERM.",
    "log_level": "The least that is logged. Each request is info, a client's mistake a warning.",
}
LIMITS = tuple(name for name in HELP if name.startswith("max_") or name == "idle_timeout")


@dataclass(frozen=True, kw_only=True)
class Settings(recognizers.RecognizerSettings):
    host: str = _LOOPBACK
    port: int = 8000
    workers: int = 1
    model: Path | None = None
    focus: config.Focus = "all"
    layout: str | None = None
    silence: float = TurnRules.silence
    api_key: str | None = field(default=None, repr=False)
    allow_origins: str = ""
    wyoming_port: int | None = None
    wyoming_host: str = _LOOPBACK
    wyoming_endpointing: bool = False
    zeroconf: bool = False
    max_body_mb: float = 2048
    max_duration: float = 4 * 3600
    max_message_mb: float = 16
    max_streams: int = 2000
    max_uploads: int = 32
    max_decoders: int | None = None
    idle_timeout: float = 120
    drain_timeout: float = 20
    log_level: Literal["info", "warning", "error"] = "info"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.layout is not None:
            object.__setattr__(self, "layout", config.checked_layout(self.layout))
        if self.max_decoders is None:
            object.__setattr__(self, "max_decoders", _UPSTREAM_DECODERS if self.takes_audio else _SPHINX_DECODERS)
        self._require_positive(*LIMITS, "drain_timeout", "workers")
        if not 0 < self.silence <= LONGEST_SILENCE:
            raise ConfigError(
                f"silence cannot be {self.silence:g}. Give seconds up to {LONGEST_SILENCE:g}, such as 0.5."
            )
        if not 0 <= self.port <= _MAX_PORT:
            raise ConfigError(f"port cannot be {self.port}. Give one up to {_MAX_PORT}, such as 8000.")
        if self.wyoming_port is not None and (self.wyoming_port == self.port or not 0 < self.wyoming_port <= _MAX_PORT):
            raise ConfigError(f"wyoming_port cannot be {self.wyoming_port}. Give a port of its own, such as 10300.")
        if self.wyoming_endpointing and not self.wyoming_port:
            raise ConfigError("wyoming_endpointing needs a Wyoming port. Add --wyoming-port 10300.")
        if self.zeroconf and not self.wyoming_port:
            raise ConfigError("zeroconf announces the Wyoming port, and there is none. Add --wyoming-port 10300.")

    @property
    def wyoming_address(self) -> tuple[str, int] | None:
        """None if Wyoming is off. An empty host becomes loopback, since a socket would take it for every address."""
        return (self.wyoming_host or _LOOPBACK, self.wyoming_port) if self.wyoming_port else None

    @property
    def origins(self) -> list[str]:
        return [origin.strip().rstrip("/").lower() for origin in self.allow_origins.split(",") if origin.strip()]


def unknown_variables(names: Iterable[str]) -> list[str]:
    """The EVENVOICE_ variables that set nothing. One that is nearly a setting is an error: it may be the API key."""
    known = [name.upper() for name in (*HELP, "url")]
    unknown = [name for name in names if name.upper().startswith(_PREFIX) and name.removeprefix(_PREFIX) not in known]
    for name in unknown:
        similar = get_close_matches(name.upper().removeprefix(_PREFIX), known, n=1, cutoff=_TYPO_SIMILARITY)
        if similar:
            remedy = f"Did you mean {_PREFIX}{similar[0]}? Rename it, or unset it."
            raise ConfigError(f"The variable {name} sets nothing. {remedy}")
    return unknown

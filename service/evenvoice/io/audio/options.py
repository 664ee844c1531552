"""What a user can say about audio that does not describe itself."""

from dataclasses import dataclass
from typing import Literal, get_args

from evenvoice.config import checked_rate, suggest
from evenvoice.errors import ConfigError

Encoding = Literal["s16le", "f32le", "mulaw", "alaw"]

HELP = {
    "encoding": "Of raw samples. Leave it out for an audio file.",
    "channels": "How many channels raw samples interleave.",
    "channel": "Use only this channel, counted from 0. By default the live channels are mixed.",
}


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    sample_rate: int | None = None
    encoding: Encoding | None = None
    channels: int = 1
    channel: int | None = None

    def __post_init__(self) -> None:
        if self.sample_rate is not None:
            checked_rate(self.sample_rate)
        if self.encoding not in (None, *get_args(Encoding)):
            raise ConfigError(f"encoding cannot be {self.encoding!r}. {suggest(self.encoding, get_args(Encoding))}")
        if self.channels < 1:
            raise ConfigError(f"channels cannot be {self.channels}. Give 1 or more.")

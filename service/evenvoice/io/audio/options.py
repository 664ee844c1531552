"""What a user can say about audio that does not describe itself."""

from dataclasses import dataclass
from typing import Literal, get_args

from evenvoice.config import checked_layout, checked_rate, stated_layout, suggest
from evenvoice.errors import ConfigError

Encoding = Literal["s16le", "f32le", "mulaw", "alaw"]

HELP = {
    "encoding": "Of raw samples. Leave it out for an audio file.",
    "channels": "How many channels raw samples interleave. By default 1, or as many as the layout names.",
    "channel": "Use only this channel, counted from 0. By default the audio shows which to use, and how.",
}


@dataclass(frozen=True, kw_only=True)
class InputOptions:
    sample_rate: int | None = None
    encoding: Encoding | None = None
    channels: int | None = None
    channel: int | None = None
    layout: str | None = None
    mixed: bool = False  # Several channels are brought down to one, for a caller that runs no front.

    def __post_init__(self) -> None:
        if self.sample_rate is not None:
            checked_rate(self.sample_rate)
        if self.encoding not in (None, *get_args(Encoding)):
            raise ConfigError(f"encoding cannot be {self.encoding!r}. {suggest(self.encoding, get_args(Encoding))}")
        if self.channels is not None and self.channels < 1:
            raise ConfigError(f"channels cannot be {self.channels}. Give 1 or more.")
        if self.layout is not None:
            object.__setattr__(self, "layout", checked_layout(self.layout))
        if layout := stated_layout(self.layout):
            if self.channel is not None:
                raise ConfigError("channel and layout cannot both be given. Mark the channels that are not wanted N.")
            if self.channels not in (None, len(layout)):
                raise ConfigError(
                    f"The layout {layout} names {len(layout)} channels, but channels is {self.channels}. "
                    "Give one letter for each channel, and leave channels out."
                )

    @property
    def raw_channels(self) -> int:
        return self.channels or len(stated_layout(self.layout) or "M")

"""What the processor has found in a stream, kept until a message can tell the client."""

from dataclasses import asdict
from typing import Any

from evenvoice.engine.front.survey.findings import Channels
from evenvoice.engine.stream.frames import Frames


class News:
    """The warnings and the survey's finding that the client has not been sent. It is truthy while it holds any."""

    def __init__(self) -> None:
        self._warnings: list[str] = []
        self._channels: Channels | None = None
        self._told_channels: Channels | None = None

    def __bool__(self) -> bool:
        return bool(self._warnings) or self._channels != self._told_channels

    def note(self, frames: Frames) -> None:
        self._warnings += frames.warnings
        self._channels = frames.channels

    def take(self) -> dict[str, Any]:
        """Remove the news, and return it as a message's fields: `channels` if they changed, and any `warnings`."""
        fields: dict[str, Any] = {}
        if self._channels != self._told_channels:
            fields["channels"] = self._channels and asdict(self._channels)
            self._told_channels = self._channels
        if self._warnings:
            fields["warnings"], self._warnings = self._warnings, []
        return fields

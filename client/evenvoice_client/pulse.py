"""A Linux sound server's sources. PipeWire speaks PulseAudio's protocol, so the same calls serve for both."""

import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from evenvoice_client.events import ClientError

VIRTUAL_SOURCE = "evenvoice"
VIRTUAL_SINK = "evenvoice_feed"  # What is played to it comes out of that source.
_TIMEOUT = 10.0  # Seconds, for an answer from the sound server.
_SURROUND = re.compile(r"input:[^+]*surround-(\d)(\d)")  # In a card's profile, as in input:analog-surround-51.


@dataclass(frozen=True)
class ServerSource:
    name: str
    description: str
    channel_map: tuple[str, ...]
    is_monitor: bool  # A monitor records what an output plays.
    card: int

    @property
    def is_ours(self) -> bool:
        return self.name in (VIRTUAL_SOURCE, f"{VIRTUAL_SINK}.monitor")


def program(name: str) -> str:
    if sys.platform != "linux":
        raise ClientError("This needs PulseAudio or PipeWire, on Linux. Here, --play into a loopback driver instead.")
    if not (path := shutil.which(name)):
        raise ClientError(f"{name} is not installed. Install it (on Debian: apt install pulseaudio-utils).")
    return path


@contextmanager
def connected() -> Iterator[Any]:
    """A `pulsectl.Pulse`, for one thread."""
    program("parec")  # parec's package also installs libpulse, which pulsectl loads.
    import pulsectl

    try:
        with pulsectl.Pulse("evenvoice", connect=False) as server:
            server.connect(autospawn=False)  # Given a timeout, pulsectl waits all of it. libpulse has its own.
            yield server
    except (pulsectl.PulseError, pulsectl.PulseDisconnected) as error:
        raise ClientError(f"The sound server does not answer ({error}). Start PulseAudio or PipeWire.") from None


def is_running() -> bool:
    try:
        with connected():
            return True
    except ClientError:
        return False


def sources(server: Any) -> list[ServerSource]:
    return [
        ServerSource(each.name, each.description, tuple(each.channel_list), bool(each.monitor_of_sink_name), each.card)
        for each in server.source_list()
    ]


def rate_of(source: ServerSource) -> int:
    """pactl is asked, since pulsectl's own `sample_spec` points to memory that has been freed."""
    try:
        listing = subprocess.run([program("pactl"), "list", "short", "sources"], capture_output=True, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        raise ClientError("The sound server does not answer. Restart PulseAudio or PipeWire.") from None
    found = re.search(rb"\t%s\t.*? (\d+)Hz" % re.escape(source.name.encode()), listing.stdout)
    if not found:
        raise ClientError(f"{source.description} has gone. Plug it back in, and start again.")
    return int(found[1])


def matching(offered: Sequence[ServerSource], text: str) -> ServerSource | None:
    """By its name, or by a part of its name or description. A microphone goes before its own card's monitor."""
    wanted = text.casefold()
    exact = [each for each in offered if wanted in (each.name.casefold(), each.description.casefold())]
    partly = [each for each in offered if wanted in f"{each.name}\n{each.description}".casefold()]
    found = exact or [each for each in partly if not each.is_monitor] or partly
    if len(found) > 1:
        raise ClientError(f"Several sources match {text!r}. Name one of {', '.join(each.name for each in found)}.")
    return found[0] if found else None


def default_monitor(server: Any) -> ServerSource | None:
    """The source that records what the default output plays, unless that output feeds our virtual microphone."""
    sink = server.server_info().default_sink_name
    monitor = next((each.monitor_source_name for each in server.sink_list() if each.name == sink), None)
    return next((each for each in sources(server) if each.name == monitor and not each.is_ours), None)


def hidden_channels(server: Any, source: ServerSource) -> str | None:
    """A warning, if another of its card's profiles would show more channels."""
    for card in (each for each in server.card_list() if each.index == source.card):
        output = [part for part in card.profile_active.name.split("+") if part.startswith("output:")]
        richer = [
            (int(found[1]) + int(found[2]), profile.name.split("+")[:-1] == output, profile.name)
            for profile in card.profile_list
            if profile.available and (found := _SURROUND.search(profile.name))
        ]
        count, _, profile = max(richer, default=(0, False, ""))
        if count > len(source.channel_map):
            return (
                f"{source.description} shows {len(source.channel_map)} of its {count} channels. "
                f"To show them all, run: pactl set-card-profile {card.name} {profile}"
            )
    return None

"""Choose the microphone: a sound server's source if there is a server, and otherwise a PortAudio device."""

import os
import queue
import threading
from collections import deque
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice_client import devices, pulse, tap
from evenvoice_client.events import ClientError
from evenvoice_client.jitter import JitterBuffer
from evenvoice_client.pulse import ServerSource
from evenvoice_client.view import say

_DEFAULT_NAMES = (None, "default", "pulse")  # The last two are PortAudio's names for the server's default.
_LOOK_EVERY = 0.2  # Seconds between looks for a source, while there is none.
# Seconds that the microphone waits for the far-end reference. The AEC copes with a later one, but then adds delay.
_LEAST_WAIT = 0.01
_MOST_WAIT = 0.04


class ServerMicrophone:
    """Records a source in its own channels, order and rate. Its blocks end when another source is to take over."""

    encoding = "s16le"
    can_wait = False
    overflows = 0

    def __init__(
        self, source: ServerSource, channel: int | None, layout: str | None, follows: bool, may_be_ours: bool
    ) -> None:
        """With `follows`, it gives way to another source when the default changes or this one is unplugged."""
        self.name = source.description
        self.rate = pulse.rate_of(source)
        self.channel = channel
        self.layout = layout
        self.channels = len(layout or source.channel_map)
        self._source = source
        self._follows = follows
        self._may_be_ours = may_be_ours
        with pulse.connected() as server:
            if warning := pulse.hidden_channels(server, source):
                say(f"warning: {warning}")
        devices.check_fits(self.name, len(source.channel_map), channel, layout)

    def blocks(self, stop: threading.Event) -> Generator[NDArray[Any], None, None]:
        blocks: queue.SimpleQueue[NDArray[np.int16] | None] = queue.SimpleQueue()  # With no bound, so none is lost.
        is_closed = threading.Event()

        def is_wanted(server: Any) -> bool:
            return not (stop.is_set() or is_closed.is_set()) and self._wanted_source(server) == self._source

        with ThreadPoolExecutor(1) as thread:
            recording = thread.submit(
                tap.record, self._source, self.rate, self._source.channel_map, blocks.put, is_wanted
            )
            recording.add_done_callback(lambda _: blocks.put(None))
            try:
                while (block := devices.next_block(blocks, self.name)) is not None:
                    yield block[:, : self.channels]
            finally:
                is_closed.set()
        recording.result()

    def successor(self, stop: threading.Event) -> "ServerMicrophone | None":
        if not self._follows:
            raise ClientError(f"{self.name} has gone. Plug it back in, and start again.")
        with pulse.connected() as server:
            if not self._wanted_source(server):
                say(f"warning: {self.name} has gone, and there is no other microphone. Waiting for one.")
            while not (source := self._wanted_source(server)):
                if stop.wait(_LOOK_EVERY):
                    return None
        say(f"Now recording {source.description}.")
        if len(source.channel_map) == len(self._source.channel_map):
            return ServerMicrophone(source, self.channel, self.layout, True, self._may_be_ours)
        if self.layout or self.channel is not None:
            say("warning: It has other channels, so --layout and --channel no longer hold.")
        return ServerMicrophone(source, None, None, True, self._may_be_ours)

    def _wanted_source(self, server: Any) -> ServerSource | None:
        if self._follows:
            return _default_source(server, self._may_be_ours, self._source)
        return self._source if self._source in pulse.sources(server) else None


def _default_source(server: Any, may_be_ours: bool, current: ServerSource | None = None) -> ServerSource | None:
    """The default, unless that is our own. Then the `current` one, or else any real microphone."""
    offered = [each for each in pulse.sources(server) if may_be_ours or not each.is_ours]
    name = server.server_info().default_source_name
    default = [each for each in offered if each.name == name]
    # With its last microphone unplugged, a server makes the default what the computer plays.
    if current and not current.is_monitor and current not in offered:
        default = [each for each in default if not each.is_monitor]
    others = [each for each in offered if each == current] + [each for each in offered if not each.is_monitor]
    return next(iter(default + others), None)


Microphone = ServerMicrophone | devices.Microphone


def microphone(name: str | None, channel: int | None, layout: str | None, may_be_ours: bool = True) -> Microphone:
    """A number is always PortAudio's. Unless it `may_be_ours`, the virtual microphone is never recorded."""
    if name in _DEFAULT_NAMES:
        name = os.environ.get("PULSE_SOURCE") or name
    if not (name or "").isdecimal() and pulse.is_running():
        with pulse.connected() as server:
            follows = name in _DEFAULT_NAMES
            if follows:
                source = _default_source(server, may_be_ours)
            else:
                source = pulse.matching(pulse.sources(server), name or "")
        if source:
            return ServerMicrophone(source, channel, layout, follows, may_be_ours)
        if follows:
            raise ClientError("The sound server has no microphone. Plug one in, or pick one from --list-devices.")
    return devices.Microphone(name, channel, layout)


def describe_all() -> list[str]:
    """With a sound server, its sources come first, and PortAudio is not needed."""
    if not pulse.is_running():
        return devices.describe_devices()
    with pulse.connected() as server:
        default = server.server_info().default_source_name
        lines = [
            f"{each.name}  ({'default; ' if each.name == default else ''}{each.description}; "
            f"{len(each.channel_map)} ch, {pulse.rate_of(each)} Hz)"
            for each in pulse.sources(server)
        ]
    try:
        return [*lines, *devices.describe_devices()]
    except ClientError:
        return lines


class WithReference:
    """A microphone with one more channel, the AEC's far-end reference: what the default output plays."""

    encoding = "s16le"
    can_wait = False
    channel = None

    def __init__(self, microphone: Microphone) -> None:
        channel = microphone.channel
        layout = microphone.layout
        if "R" in (layout or ""):
            raise ClientError(f"The layout {layout} has a reference. Leave out --cancel-echo, or write N for R.")
        with pulse.connected():  # This raises now if there is no sound server to give the reference.
            pass
        self._microphone = microphone
        self.name = microphone.name
        self.rate = microphone.rate
        self._used = slice(None) if channel is None else slice(channel, channel + 1)
        is_single = channel is not None or microphone.channels == 1
        self.layout: str | None = (layout or ("M" if is_single else "?" * microphone.channels)) + "R"
        self.channels = len(self.layout)

    @property
    def overflows(self) -> int:
        return self._microphone.overflows

    def successor(self, stop: threading.Event) -> "WithReference | None":
        following = self._microphone.successor(stop)
        return WithReference(following) if following else None

    def blocks(self, stop: threading.Event) -> Generator[NDArray[Any], None, None]:
        played = JitterBuffer(self.rate, stretch=False, most_late=_LEAST_WAIT)
        waiting: deque[NDArray[Any]] = deque()
        is_closed = threading.Event()

        def joined(block: NDArray[Any]) -> NDArray[Any]:
            return np.column_stack((block[:, self._used], played.read(len(block)))).round().astype(np.int16)

        def is_due() -> bool:
            waited = sum(map(len, waiting)) - len(waiting[0])
            has_reference = len(played) > len(waiting[0])
            return waited >= round(self.rate * (_LEAST_WAIT if has_reference else _MOST_WAIT))

        with ThreadPoolExecutor(1) as thread, closing(self._microphone.blocks(stop)) as blocks:
            following = thread.submit(self._follow_output, played, is_closed)
            try:
                for block in blocks:
                    waiting.append(block)
                    while is_due():
                        yield joined(waiting.popleft())
                    if following.done():
                        following.result()
                yield from map(joined, waiting)
            finally:
                is_closed.set()

    def _follow_output(self, played: JitterBuffer, is_closed: threading.Event) -> None:
        def deliver(block: NDArray[np.int16]) -> None:
            played.write(block[:, 0].astype(np.float32))

        def is_wanted(server: Any) -> bool:
            return not is_closed.is_set() and pulse.default_monitor(server) == monitor

        while not is_closed.is_set():
            with pulse.connected() as server:
                monitor = pulse.default_monitor(server)
            if monitor:
                tap.record(monitor, self.rate, ["mono"], deliver, is_wanted)
            else:
                is_closed.wait(_LOOK_EVERY)

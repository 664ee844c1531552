"""PortAudio's microphones and loudspeakers. Only this module needs PortAudio."""

import math
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from evenvoice_client.events import ClientError
from evenvoice_client.jitter import JitterBuffer
from evenvoice_client.view import say

Block = TypeVar("Block")

_MOST_REAL_CHANNELS = 31  # A sound server's own device claims 32 or more, whatever is behind it.
_BLOCK_SECONDS = 0.02
_DEVICE_TIMEOUT = 3.0  # Seconds without a callback, after which a device is taken to be gone.
_LATENCY = 0.02  # Seconds that a device is asked to buffer.
_MOST_LATE = 0.25  # Seconds by which live audio may fall behind, before even speech is skipped.
_SETTLING = 0.25  # Seconds. More than a device buffers, so one that has taken this much is playing.


def _portaudio() -> Any:
    try:
        import sounddevice
    except OSError:
        raise ClientError(
            "PortAudio is not installed. Install it (on Debian: apt install libportaudio2), or use --file."
        ) from None
    return sounddevice


def describe_devices() -> list[str]:
    portaudio = _portaudio()
    lines = []
    for device in portaudio.query_devices():
        uses = [
            f"{'default ' if device['index'] == portaudio.default.device[side] else ''}{kind}"
            for side, kind in enumerate(("input", "output"))
            if device[f"max_{kind}_channels"]
        ]
        lines.append(f"{device['index']:3}  {device['name']}  ({', '.join(uses)}; {device['default_samplerate']:g} Hz)")
    if not lines:
        raise ClientError("There are no audio devices. Plug one in, or send a recording with --file.")
    return lines


def _find(name: str | None, kind: str) -> dict[str, Any]:
    portaudio = _portaudio()
    try:
        return dict(portaudio.query_devices(int(name) if name and name.isdecimal() else name, kind))
    except (ValueError, OverflowError, portaudio.PortAudioError):
        if name is None:
            raise ClientError(
                f"There is no default {kind} device. Plug one in, or pick one from --list-devices."
            ) from None
        raise ClientError(f"No single {kind} device matches {name!r}. Pick one from --list-devices.") from None


def require(name: str, remedy: str) -> None:
    if all(device["name"] != name for device in _portaudio().query_devices()):
        raise ClientError(f"PortAudio has no device named {name}. Start the sound server. {remedy}")


@contextmanager
def _running(
    kind: str, device: dict[str, Any], block: float, channels: int, dtype: str, callback: object, failure: str
) -> Iterator[None]:
    """A PortAudio stream of that kind at the device's own rate, in blocks of so many seconds."""
    portaudio = _portaudio()
    rate = device["default_samplerate"]
    with ExitStack() as held:
        try:
            stream = getattr(portaudio, kind)(
                rate, round(block * rate), device["index"], channels, dtype, _LATENCY, callback=callback
            )
            held.enter_context(closing(stream)).start()
        except portaudio.PortAudioError as error:
            raise ClientError(f"{failure} ({error.args[0]}). Close what is using it, or pick another.") from None
        yield


class Microphone:
    """Records at the device's own rate. With no layout it takes every channel, and the service finds what they are."""

    encoding = "s16le"
    can_wait = False

    def __init__(self, name: str | None, channel: int | None, layout: str | None = None) -> None:
        self._device = _find(name, "input")
        self.name = self._device["name"]
        self.rate = round(self._device["default_samplerate"])
        offered = self._device["max_input_channels"]
        every = offered if offered <= _MOST_REAL_CHANNELS else 2
        self.channels = len(layout) if layout else min(offered, max(every, (channel or 0) + 1))
        self.channel = channel
        self.layout = layout
        check_fits(self.name, offered, channel, layout)
        self.overflows = 0
        self._blocks: queue.SimpleQueue[NDArray[np.int16]] = queue.SimpleQueue()

    def successor(self, stop: threading.Event) -> None:
        """No source takes over, since a PortAudio device's blocks end only when the user stops."""

    def _on_recorded(self, block: NDArray[np.int16], frames: int, _: object, status: Any) -> None:
        """PortAudio's callback. The queue has no bound, so this never waits."""
        if status.input_overflow:
            self.overflows += 1
        self._blocks.put(block.copy())

    def blocks(self, stop: threading.Event) -> Generator[NDArray[Any], None, None]:
        failure = f"Cannot record from {self.name}"
        with _running("InputStream", self._device, _BLOCK_SECONDS, self.channels, "int16", self._on_recorded, failure):
            while not stop.is_set():
                yield next_block(self._blocks, self.name)
        while not self._blocks.empty():
            yield self._blocks.get()


def check_fits(name: str, offered: int, channel: int | None, layout: str | None) -> None:
    remedy = "Pick another device from --list-devices"
    if layout and len(layout) > offered:
        raise ClientError(
            f"The layout {layout} names {len(layout)} channels, but {name} has {offered}. "
            f"{remedy}, or give a letter for each of its channels."
        )
    if (channel or 0) >= offered:
        raise ClientError(f"There is no channel {channel} among the {offered} of {name}. {remedy}, or count from 0.")


def next_block(blocks: "queue.SimpleQueue[Block]", name: str) -> Block:
    """Wait twice, so that a suspension of this process, which uses up one wait, is not taken for a lost device."""
    for _ in range(2):
        with suppress(queue.Empty):
            return blocks.get(timeout=_DEVICE_TIMEOUT / 2)
    raise ClientError(f"{name} stopped giving audio. Plug it back in, and start again.")


class Loudspeaker:
    """Plays audio through a jitter buffer. If `live`, it skips what is late. Use it inside `with`."""

    def __init__(self, name: str | None, rate: int, live: bool) -> None:
        import soxr

        self._device = _find(name, "output")
        self._name = self._device["name"]
        self._rate = self._device["default_samplerate"]
        self._resampler = soxr.ResampleStream(rate, self._rate, 1, dtype="float32", quality="LQ")  # The least delay.
        self._buffer = JitterBuffer(self._rate, stretch=live, most_late=_MOST_LATE if live else math.inf)
        self._played = 0
        self._played_at = time.monotonic()
        self._reported = 0.0

    def __enter__(self) -> Self:
        """A sound server's idle device can take two seconds to start. That is waited for here."""
        with ExitStack() as held:
            size = _BLOCK_SECONDS / 2
            failure = f"Cannot play to {self._name}"
            held.enter_context(_running("OutputStream", self._device, size, 1, "float32", self._fill_output, failure))
            self._wait_until(lambda: self._played > _SETTLING * self._rate)
            self._held = held.pop_all()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        with self._held, suppress(ClientError):
            if failure is None:
                self.write(np.empty(0, np.int16), last=True)
                end = self._played + len(self._buffer) + _SETTLING * self._rate
                self._buffer.write(np.zeros(round(_SETTLING * self._rate), np.float32))
                self._wait_until(lambda: self._played > end)

    def write(self, samples: NDArray[np.int16], last: bool = False) -> None:
        self._check()
        self._buffer.write(self._resampler.resample_chunk(samples.astype(np.float32) / 32768, last=last))
        skipped = self._buffer.skipped - self._reported
        self._reported = self._buffer.skipped
        if skipped > _SETTLING:
            say(f"warning: {skipped:.1f} s of audio came late for {self._name}, and were skipped to keep it on time.")

    def _fill_output(self, block: NDArray[np.float32], frames: int, *_: object) -> None:
        block[:, 0] = self._buffer.read(frames)
        self._played += frames
        self._played_at = time.monotonic()

    def _check(self) -> None:
        if time.monotonic() - self._played_at > _DEVICE_TIMEOUT:
            played = self._played
            time.sleep(_SETTLING)  # This process may have been suspended, so the device gets another chance.
            if played == self._played:
                raise ClientError(f"{self._name} stopped taking audio. Plug it back in, and start again.")

    def _wait_until(self, done: Callable[[], bool]) -> None:
        while not done():
            self._check()
            time.sleep(_BLOCK_SECONDS)

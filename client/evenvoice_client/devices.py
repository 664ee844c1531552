"""Microphones and loudspeakers. Only this module needs PortAudio."""

import queue
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice_client.events import ClientError
from evenvoice_client.view import say

_MOST_REAL_CHANNELS = 31  # A sound server's own device claims 32 or more, whatever is behind it.
_BLOCK_SECONDS = 0.02
_DEVICE_TIMEOUT = 3.0  # Seconds without a callback, after which a device is taken to be gone.
_JITTER_BUFFER = 0.1  # Seconds of silence that playback starts with, to ride out the network's jitter.


def _portaudio() -> Any:
    try:
        import sounddevice
    except OSError:
        raise ClientError(
            "PortAudio is not installed. Install it (on Debian: apt install libportaudio2), or use --file."
        ) from None
    return sounddevice


def describe_devices() -> list[str]:
    portaudio, lines = _portaudio(), []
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
        raise ClientError(f"No single {kind} device matches {name!r}. Pick a number from --list-devices.") from None


class Microphone:
    """Records at the device's own rate. With no layout two channels are taken, in case only one is live."""

    encoding, can_wait = "s16le", False

    def __init__(self, name: str | None, channel: int | None, layout: str | None = None) -> None:
        self._device = _find(name, "input")
        self.name, self.rate = self._device["name"], round(self._device["default_samplerate"])
        offered = self._device["max_input_channels"]
        self.channels = len(layout) if layout else min(offered, max(2, (channel or 0) + 1))
        if self.channels > offered:
            raise ClientError(
                f"The layout {layout} names {self.channels} channels, but {self.name} has {offered}. "
                "Pick another device from --list-devices, or give a letter for each of its channels."
            )
        if not layout and channel is None and self.channels < offered <= _MOST_REAL_CHANNELS:
            say(
                f"warning: {self.name} has {offered} channels, and only the first {self.channels} are used. "
                "To use them all, give --layout. `evenvoice channels --device` proposes one."
            )
        self.overflows = 0
        self._blocks: queue.SimpleQueue[NDArray[np.int16]] = queue.SimpleQueue()

    @classmethod
    def whole(cls, name: str | None, channels: int | None) -> "Microphone":
        """With all its channels, or the first `channels`."""
        device = _find(name, "input")
        if channels is None and device["max_input_channels"] > _MOST_REAL_CHANNELS:
            raise ClientError(f"{device['name']} does not say how many channels it really has. Give --channels.")
        return cls(name, None, "M" * (channels or device["max_input_channels"]))

    def _take(self, block: NDArray[np.int16], frames: int, time: object, status: Any) -> None:
        """PortAudio's callback. The queue has no bound, so this never waits."""
        self.overflows += bool(status.input_overflow)
        self._blocks.put(block.copy())

    def blocks(self, stop: threading.Event) -> Iterator[NDArray[Any]]:
        portaudio = _portaudio()
        try:
            stream = portaudio.InputStream(
                self.rate,
                round(_BLOCK_SECONDS * self.rate),
                self._device["index"],
                self.channels,
                "int16",
                callback=self._take,
            )
            stream.start()
        except portaudio.PortAudioError as error:
            raise ClientError(
                f"Cannot record from {self.name} ({error.args[0]}). Close what is using it, or pick another."
            ) from None
        try:
            while not stop.is_set():
                yield self._blocks.get(timeout=_DEVICE_TIMEOUT)
        except queue.Empty:
            raise ClientError(f"{self.name} stopped giving audio. Plug it back in, and start again.") from None
        finally:
            stream.close()
        while not self._blocks.empty():
            yield self._blocks.get()


class Loudspeaker:
    def __init__(self, name: str | None, rate: int) -> None:
        import soxr

        portaudio, device = _portaudio(), _find(name, "output")
        self._name, own_rate = device["name"], device["default_samplerate"]
        self._resampler = soxr.ResampleStream(rate, own_rate, 1, dtype="float32")
        self._lead_in = np.zeros(round(_JITTER_BUFFER * own_rate), np.float32)
        try:
            self._stream = portaudio.OutputStream(
                own_rate, device=device["index"], channels=1, latency=2 * _JITTER_BUFFER
            )
        except portaudio.PortAudioError as error:
            raise ClientError(f"Cannot play to {self._name} ({error.args[0]}). Pick another device.") from None

    def write(self, samples: NDArray[np.int16], last: bool = False) -> None:
        try:
            if not self._stream.active:
                self._stream.start()
                self._stream.write(self._lead_in)
            self._stream.write(self._resampler.resample_chunk(samples.astype(np.float32) / 32768, last=last))
        except _portaudio().PortAudioError:
            raise ClientError(f"{self._name} stopped taking audio. Plug it back in, and start again.") from None

    def close(self) -> None:
        if self._stream.active:
            self.write(np.empty(0, np.int16), last=True)
            self._stream.stop()
        self._stream.close()

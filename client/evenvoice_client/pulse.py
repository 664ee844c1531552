"""What a Linux sound server adds: a virtual microphone, and a record of what the computer plays.

PipeWire speaks PulseAudio's protocol, so PulseAudio's tools serve for both.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from evenvoice_client.devices import Microphone
from evenvoice_client.events import ClientError
from evenvoice_client.jitter import JitterBuffer

DEVICE = "pulse"  # PortAudio's name for the sound server.
_SOURCE, _SINK = "evenvoice", "evenvoice_feed"
_TIMEOUT = 10.0  # Seconds, for an answer from the sound server.
_HELD_BLOCKS = 4  # Of the microphone, so that the reference, which waits in its buffer, still comes before its echo.


def _program(name: str) -> str:
    if sys.platform != "linux":
        raise ClientError("This needs PulseAudio or PipeWire, on Linux. Here, --play into a loopback driver instead.")
    if not (path := shutil.which(name)):
        raise ClientError(f"{name} is not installed. Install it (on Debian: apt install pulseaudio-utils).")
    return path


def _pactl(*arguments: str) -> str:
    try:
        done = subprocess.run([_program("pactl"), *arguments], capture_output=True, text=True, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        raise ClientError("The sound server does not answer. Restart PulseAudio or PipeWire.") from None
    if done.returncode:
        raise ClientError(f"pactl {arguments[0]} failed ({done.stderr.strip()}). Start PulseAudio or PipeWire.")
    return done.stdout.strip()


def _remove_devices() -> None:
    modules = [line.split() for line in _pactl("list", "short", "modules").splitlines()]
    for mark in f"source_name={_SOURCE}", f"sink_name={_SINK}":
        for words in (words for words in modules if mark in words):
            _pactl("unload-module", words[0])


@contextmanager
def virtual_microphone() -> Iterator[None]:
    """Meanwhile, what this process plays to `DEVICE` comes out of a microphone that other programs can pick."""
    _program("pactl")
    import fcntl

    folder = os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()
    with ExitStack() as held:
        try:  # The system frees the lock of a run that was killed, so whoever gets it may clear that run's devices.
            lock = held.enter_context(Path(folder, f"evenvoice-mic-{os.getuid()}.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ClientError("Another evenvoice-mic already offers the virtual microphone. Stop it first.") from None
        except OSError as error:
            raise ClientError(f"Cannot write in {folder}: {error.strerror}. Set XDG_RUNTIME_DIR.") from None
        _remove_devices()
        # We go on hearing the real microphone, even if the user makes ours the default.
        os.environ.setdefault("PULSE_SOURCE", _pactl("get-default-source"))
        os.environ["PULSE_SINK"] = _SINK
        try:
            sink = f"sink_name={_SINK}", "channels=1", f"sink_properties=device.description={_SINK}"
            source = f"source_name={_SOURCE}", f"source_properties=device.description={_SOURCE}"
            _pactl("load-module", "module-null-sink", *sink)
            _pactl("load-module", "module-remap-source", f"master={_SINK}.monitor", *source)
            yield
        finally:
            with suppress(ClientError):  # If the server has gone, so have the devices.
                _remove_devices()


class WithReference:
    """A microphone with one more channel, which holds what the computer plays."""

    encoding, can_wait = "s16le", False

    def __init__(self, microphone: Microphone, channel: int | None, layout: str | None) -> None:
        if "R" in (layout or ""):
            raise ClientError(f"The layout {layout} has a reference. Leave out --cancel-echo, or write N for R.")
        self._microphone, self.name, self.rate = microphone, microphone.name, microphone.rate
        self._used = slice(None) if channel is None else slice(channel, channel + 1)
        is_single = channel is not None or microphone.channels == 1
        self.layout = (layout or ("M" if is_single else "?" * microphone.channels)) + "R"
        self.channels = len(self.layout)
        self._command = [_program("parec"), f"--device={_pactl('get-default-sink')}.monitor", f"--rate={self.rate}"]
        self._command += ["--channels=1", "--format=s16le", "--latency-msec=10", "--client-name=evenvoice"]

    @property
    def overflows(self) -> int:
        return self._microphone.overflows

    def blocks(self, stop: threading.Event) -> Iterator[NDArray[Any]]:
        played, waiting = JitterBuffer(self.rate, stretch=False), deque[NDArray[Any]]()

        def listen(pipe: IO[bytes]) -> None:
            with suppress(ValueError):  # The pipe was closed.
                while data := pipe.read(self.rate // 200 * 2):
                    played.write(np.frombuffer(data, "<i2").astype(np.float32))

        def joined(block: NDArray[Any]) -> NDArray[Any]:
            return np.column_stack((block[:, self._used], played.read(len(block)))).round().astype(np.int16)

        # In a session of its own, Ctrl-C does not reach it. If we are killed, its next write ends it.
        with (
            subprocess.Popen(self._command, stdout=subprocess.PIPE, start_new_session=True) as recorder,
            ExitStack() as held,
        ):
            held.callback(recorder.kill)
            threading.Thread(target=listen, args=(recorder.stdout,), daemon=True).start()
            for block in held.enter_context(closing(self._microphone.blocks(stop))):
                waiting.append(block)
                if len(waiting) > _HELD_BLOCKS:
                    yield joined(waiting.popleft())
                if recorder.poll() is not None:
                    raise ClientError("What the computer plays can no longer be recorded. Start again.")
            yield from map(joined, waiting)

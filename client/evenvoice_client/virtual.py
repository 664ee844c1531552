"""Offer audio to other programs as a microphone, on a Linux sound server."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from evenvoice_client import pulse
from evenvoice_client.events import ClientError
from evenvoice_client.pulse import VIRTUAL_SINK, VIRTUAL_SOURCE

DEVICE = "pulse"  # PortAudio's name for the sound server.
_RATE = 48000  # The server's usual one, so that it resamples only for the program that records.


def _remove_devices() -> None:
    with pulse.connected() as server:
        for mark in f"source_name={VIRTUAL_SOURCE}", f"sink_name={VIRTUAL_SINK}":
            for module in server.module_list():
                if mark in (module.argument or "").split():
                    server.module_unload(module.index)


@contextmanager
def claimed() -> Iterator[None]:
    """Hold the lock that lets one process offer the microphone, and remove any devices that a killed one left."""
    pulse.program("parec")
    import fcntl

    folder = os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()
    with ExitStack() as held:
        try:  # The system frees the lock of a run that was killed.
            lock = held.enter_context(Path(folder, f"evenvoice-mic-{os.getuid()}.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ClientError("Another evenvoice-mic already offers the virtual microphone. Stop it first.") from None
        except OSError as error:
            raise ClientError(f"Cannot write in {folder}: {error.strerror}. Set XDG_RUNTIME_DIR.") from None
        _remove_devices()
        yield


@contextmanager
def offered() -> Iterator[None]:
    """Meanwhile, what this process plays to `DEVICE` comes out of a microphone that other programs can pick."""
    os.environ["PULSE_SINK"] = VIRTUAL_SINK
    sink = f"sink_name={VIRTUAL_SINK} channels=1 rate={_RATE} sink_properties=device.description={VIRTUAL_SINK}"
    source = f"source_name={VIRTUAL_SOURCE} source_properties=device.description={VIRTUAL_SOURCE}"
    try:
        with pulse.connected() as server:
            server.module_load("module-null-sink", sink)
            server.module_load("module-remap-source", f"master={VIRTUAL_SINK}.monitor channel_map=mono {source}")
        yield
    finally:
        with suppress(ClientError):  # If the server has gone, so have the devices.
            _remove_devices()

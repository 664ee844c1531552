"""Record one of a sound server's sources, and stay on it.

A server moves a recording whenever the default source changes, even to our own virtual microphone. A property forbids
that on PipeWire. parec cannot forbid it on PulseAudio, so the server's events are watched and the recording moved back.
"""

import secrets
import subprocess
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from evenvoice_client import pulse
from evenvoice_client.events import ClientError
from evenvoice_client.pulse import ServerSource

BLOCK_SECONDS = 0.01
_LOOK_EVERY = 0.1  # Seconds between checks of the server's state. Each of its events also prompts one.
_MARK = "evenvoice.tap"  # The property by which we find our recording among the server's.


def record(
    source: ServerSource,
    rate: int,
    channel_map: Sequence[str],
    deliver: Callable[[NDArray[np.int16]], None],
    is_wanted: Callable[[Any], bool],
) -> None:
    """Hand blocks of (samples, channels) to `deliver`, for as long as `is_wanted` says so of the server's state.

    With the source's own map, its channels come as they are. The server would otherwise mix them by their names.
    """
    mark = secrets.token_hex(8)
    command = [pulse.program("parec"), f"--device={source.name}", f"--rate={rate}", "--format=s16le"]
    command += [f"--channels={len(channel_map)}", f"--channel-map={','.join(channel_map)}"]
    command += [
        f"--latency-msec={round(1000 * BLOCK_SECONDS)}",
        "--client-name=evenvoice",
        f"--property={_MARK}={mark}",
        "--property=node.dont-reconnect=true",
    ]
    if tuple(channel_map) == source.channel_map:
        command += ["--no-remix", "--no-remap"]
    # parec gets its own session, so that Ctrl-C does not reach it. If we are killed, its next write ends it.
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True) as parec:
        reader = threading.Thread(target=_read, args=(parec.stdout, rate, len(channel_map), deliver), daemon=True)
        reader.start()
        try:
            _keep_on(source, mark, is_wanted, lambda: parec.poll() is None)
        finally:
            parec.kill()
            reader.join()


def _read(pipe: IO[bytes], rate: int, channels: int, deliver: Callable[[NDArray[np.int16]], None]) -> None:
    size = 2 * channels * round(BLOCK_SECONDS * rate)
    while len(data := pipe.read(size)) == size:
        deliver(np.frombuffer(data, "<i2").reshape(-1, channels))


def _keep_on(source: ServerSource, mark: str, is_wanted: Callable[[Any], bool], is_alive: Callable[[], bool]) -> None:
    with pulse.connected() as server:
        has_changed = threading.Event()

        def note(event: object) -> None:
            has_changed.set()
            server.event_listen_stop()

        server.event_mask_set("server", "source", "source_output")
        server.event_callback_set(note)
        has_changed.set()
        while True:
            has_ended = not is_alive()  # Asked first, since a source that is unplugged can take its recording along.
            if not is_wanted(server):
                return
            if has_ended:
                raise ClientError(f"{source.description} stopped giving audio. Plug it back in, and start again.")
            if has_changed.is_set():
                has_changed.clear()
                _move_back(server, source, mark)
            else:
                server.event_listen(_LOOK_EVERY)


def _move_back(server: Any, source: ServerSource, mark: str) -> None:
    import pulsectl

    with suppress(pulsectl.PulseIndexError, pulsectl.PulseOperationFailed):  # It has just gone, which is seen next.
        index = server.get_source_by_name(source.name).index
        others = {each.index for each in server.source_list()} - {index}  # A new recording may have no source yet.
        for recording in server.source_output_list():
            if recording.proplist.get(_MARK) == mark and recording.source in others:
                server.source_output_move(recording.index, index)

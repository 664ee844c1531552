"""The delay from a microphone to the virtual one, for docs/speed.md. It needs an idle machine."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

from benchmarks.corpora import Condition
from benchmarks.pages import publish, table
from benchmarks.signals import RATE, at_level, whole_frames
from benchmarks.sound_servers import Environment, pactl, sound_server

_HALF = 8  # Seconds that are measured before the stall, and after it.
_STALL = 3
_LONGEST_MS = 900


@contextmanager
def running(*command: object, **options: object) -> Iterator[subprocess.Popen]:
    with subprocess.Popen([*map(str, command)], **options) as child:
        try:
            yield child
        finally:
            child.terminate()


def lag(room: np.ndarray, virtual: np.ndarray) -> int:
    """In milliseconds. Envelopes are compared, since the output is stretched a little."""
    early, late = (whole_frames(np.abs(x), 16).mean(1) for x in (room, virtual))
    early = early[: len(late) - _LONGEST_MS]
    return scipy.signal.correlate(late, early - early.mean(), "valid").argmax()


def measure(env: Environment, *flags: str) -> tuple[int, int]:
    folder = Path(env["HOME"])
    (_, said), (_, played) = islice(Condition("sentences-dev").speakers(), 2)
    for name, takes, level in ("said", said, 0.05), ("played", played, 0.02):
        soundfile.write(folder / f"{name}.wav", at_level(np.concatenate(takes), level), RATE)
    pactl(
        env, "load-module", "module-loopback", "source=cable.monitor", "sink=room", "latency_msec=30", "adjust_time=0"
    )
    offer = [sys.executable, "-m", "evenvoice_client", "--local", "--virtual", *flags]
    record = ["parec", "--format=float32le", "--channels=1", f"--rate={RATE}", "--latency-msec=10", "-d"]
    with running(*offer, env=env, stderr=subprocess.PIPE) as client:
        while b"Other programs" not in (line := client.stderr.readline()):
            assert line, "evenvoice-mic ended."
        with (
            running("paplay", "--latency-msec=100", "-d", "room", folder / "said.wav", env=env),
            running("paplay", "--latency-msec=100", "-d", "cable", folder / "played.wav", env=env),
            running(*record, "room.monitor", env=env, stdout=subprocess.PIPE) as room,
            running(*record, "evenvoice", env=env, stdout=subprocess.PIPE) as virtual,
        ):
            take([room, virtual], 3)
            before = lag(*take([room, virtual], _HALF))
            client.send_signal(signal.SIGSTOP)
            take([room, virtual], _STALL)
            client.send_signal(signal.SIGCONT)
            take([room, virtual], 2)
            after = lag(*take([room, virtual], _HALF))
            assert client.poll() is None, "evenvoice-mic ended."
            return before, after


def take(recorders: list[subprocess.Popen], seconds: float) -> list[np.ndarray]:
    """What comes from each in the same span of time."""
    parts, end = [bytearray() for _ in recorders], time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(0.002)
        for part, recorder in zip(parts, recorders, strict=True):
            os.set_blocking(recorder.stdout.fileno(), False)
            part += recorder.stdout.read() or b""
    return [np.frombuffer(part, np.float32) for part in parts]


def main() -> None:
    rows = []
    for kind, name in ("pulseaudio", "PulseAudio"), ("pipewire", "PipeWire"):
        for flags in [], ["--cancel-echo"]:
            with sound_server(kind) as env:
                cells = measure(env, *flags)
            rows.append([", with ".join([name, *(f"`{flag}`" for flag in flags)]), *cells])
    publish("speed.md", "microphone", table(["on", "delay, ms", "from 2 s after the stall"], rows))


if __name__ == "__main__":
    main()

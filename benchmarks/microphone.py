"""The delay from a microphone to the virtual one, for docs/speed.md. It needs PulseAudio, and an idle machine."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

from benchmarks.corpora import RATE
from benchmarks.pages import publish, table

_HALF = 8  # Seconds that are measured before the stall, and after it.
_STALL = 3


@contextmanager
def running(*command: object, **options: object) -> Iterator[subprocess.Popen]:
    with subprocess.Popen([*map(str, command)], **options) as child:
        try:
            yield child
        finally:
            child.terminate()


def lags(room: np.ndarray, virtual: np.ndarray) -> list[float]:
    """In milliseconds, for each second. Envelopes are compared, since the output is stretched a little."""
    room, virtual = (np.abs(x[: len(x) // 16 * 16]).reshape(-1, 16).mean(1) for x in (room, virtual))
    pieces = ((room[at : at + 1000], virtual[at : at + 1900]) for at in range(0, len(room) - 1900, 1000))
    return [float(scipy.signal.correlate(late, early - early.mean(), "valid").argmax()) for early, late in pieces]


def measure(folder: Path, *flags: str) -> tuple[list[float], list[float]]:
    rng = np.random.default_rng(0)
    gate = np.repeat(rng.random(20 * (2 * _HALF + _STALL + 9)) < 0.4, RATE // 20)
    soundfile.write(folder / "bursts.wav", 0.05 * gate * rng.standard_normal(len(gate)), RATE)
    offer = [sys.executable, "-m", "evenvoice_client", "--local", "--virtual", "--device", "pulse", *flags]
    record = ["parec", "--format=float32le", "--channels=1", f"--rate={RATE}", "--latency-msec=10", "-d"]
    with running(*offer, stderr=subprocess.PIPE) as client:
        while b"Other programs" not in (line := client.stderr.readline()):
            assert line, "evenvoice-mic ended."
        with (
            running("paplay", "--latency-msec=100", "-d", "room", folder / "bursts.wav"),
            running(*record, "room.monitor", stdout=subprocess.PIPE) as room,
            running(*record, "evenvoice", stdout=subprocess.PIPE) as virtual,
        ):
            take([room, virtual], 3)
            before = lags(*take([room, virtual], _HALF))
            client.send_signal(signal.SIGSTOP)
            take([room, virtual], _STALL)
            client.send_signal(signal.SIGCONT)
            take([room, virtual], 2)
            after = lags(*take([room, virtual], _HALF))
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
    with tempfile.TemporaryDirectory() as home:
        os.environ |= {"HOME": home, "XDG_RUNTIME_DIR": home, "PULSE_SERVER": f"unix:{home}/pulse.sock"}
        modules = [f"module-native-protocol-unix auth-anonymous=1 socket={home}/pulse.sock"]
        modules += [f"module-null-sink sink_name={name} norewinds=1" for name in ("room", "speaker")]
        with running(
            "pulseaudio",
            "-n",
            "--exit-idle-time=-1",
            *(f"--load={each}" for each in modules),
            stderr=subprocess.DEVNULL,
        ):
            time.sleep(2)
            subprocess.run(["pactl", "set-default-source", "room.monitor"], check=True)
            subprocess.run(["pactl", "set-default-sink", "speaker"], check=True)
            rows = [
                [
                    f"`{' '.join(flags)}`" if flags else "the defaults",
                    *(f"{np.median(each):.0f}, at most {max(each):.0f}" for each in measure(Path(home), *flags)),
                ]
                for flags in ([], ["--cancel-echo"])
            ]
    publish("speed.md", "microphone", table(["with", "delay, ms", "from 2 s after the stall"], rows))


if __name__ == "__main__":
    main()

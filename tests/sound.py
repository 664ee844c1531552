"""A PulseAudio server of a test's own, with null devices."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from support import eventually, program


@contextmanager
def sound_server():
    """The environment of a client of that server. Its default source is the monitor of the sink `room`."""
    with tempfile.TemporaryDirectory() as home:  # A socket's path must be short.
        env = os.environ | {"HOME": home, "XDG_RUNTIME_DIR": home, "PULSE_SERVER": f"unix:{home}/pulse.sock"}
        modules = [
            f"module-native-protocol-unix auth-anonymous=1 socket={home}/pulse.sock",
            *(f"module-null-sink sink_name={name} rate=44100 norewinds=1" for name in ("room", "cable")),
        ]
        arguments = [program("pulseaudio"), "-n", "--exit-idle-time=-1", *(f"--load={module}" for module in modules)]
        with subprocess.Popen(arguments, env=env, stderr=subprocess.DEVNULL) as daemon:
            try:
                eventually(
                    lambda: Path(home, "pulse.sock").exists() and "cable" in pactl(env, "list", "short", "sinks")
                )
                pactl(env, "set-default-source", "room.monitor")
                pactl(env, "set-default-sink", "cable")
                yield env | {"DAEMON": str(daemon.pid)}
            finally:
                daemon.kill()


def pactl(env, *arguments):
    return subprocess.run([program("pactl"), *arguments], env=env, capture_output=True, text=True).stdout

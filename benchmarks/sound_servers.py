"""A PulseAudio or a PipeWire of our own, with null devices, for the benchmarks and the tests."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.servers import eventually

Environment = dict[str, str]

PROGRAMS = {"pulseaudio": ["pulseaudio", "pactl"], "pipewire": ["pipewire", "pipewire-pulse", "wireplumber", "pactl"]}
# WirePlumber is to leave the machine's own sound cards, cameras and Bluetooth alone, and so needs no D-Bus.
_NO_DEVICES = {
    "main.lua.d/90-enable-all.lua": 'load_module("metadata")\ndevice_defaults.enable()\n'
    'stream_defaults.enable()\nload_script("suspend-node.lua")\n',
    "bluetooth.lua.d/90-enable-all.lua": "",
}


@contextmanager
def sound_server(kind: str) -> Iterator[Environment]:
    """The environment of a client of that server, with the server's process id in DAEMON.

    The default source is the monitor of the sink `room`, and the default sink is `cable`.
    """
    with tempfile.TemporaryDirectory() as home, ExitStack() as held:  # A socket's path must be short.
        socket = Path(home, "pulse/native")
        env = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "PULSE_", "DBUS_"))}
        env |= {"HOME": home, "XDG_RUNTIME_DIR": home, "PULSE_SERVER": f"unix:{socket}"}

        def start(*command: str) -> subprocess.Popen:
            child = held.enter_context(subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL))
            held.callback(child.kill)
            return child

        if kind == "pulseaudio":
            socket.parent.mkdir(mode=0o700)
            protocol = f"--load=module-native-protocol-unix auth-anonymous=1 socket={socket}"
            daemon = start("pulseaudio", "-n", "--exit-idle-time=-1", protocol)
        else:
            for name, text in _NO_DEVICES.items():
                path = Path(home, ".config/wireplumber", name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text)
            start("pipewire")
            eventually(Path(home, "pipewire-0").exists)
            start("wireplumber")
            daemon = start("pipewire-pulse")
        eventually(lambda: socket.exists() and pactl(env, "info"))
        for name in ("room", "cable"):
            add_sink(env, name, "rate=44100")
        set_default(env, "source", "room.monitor")
        set_default(env, "sink", "cable")
        yield env | {"DAEMON": str(daemon.pid)}


def pactl(env: Environment, *arguments: str) -> str:
    return subprocess.run(["pactl", *arguments], env=env, capture_output=True, text=True).stdout


def add_sink(env: Environment, name: str, *settings: str) -> str:
    """Returns its module's number."""
    module = pactl(env, "load-module", "module-null-sink", f"sink_name={name}", "norewinds=1", *settings)
    eventually(lambda: f"\t{name}.monitor\t" in pactl(env, "list", "short", "sources"))
    return module.strip()


def set_default(env: Environment, kind: str, name: str) -> None:
    def has_taken() -> bool:
        pactl(env, f"set-default-{kind}", name)
        return pactl(env, f"get-default-{kind}").strip() == name

    eventually(has_taken)

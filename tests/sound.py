"""Record, play and plug in devices, on a test's own sound server."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import soundfile

from benchmarks.sound_servers import PROGRAMS, add_sink, pactl, sound_server
from support import default_signals, eventually, program

USB_MAP = "front-left,front-right,rear-left,rear-right,front-center,lfe"


def sound_server_or_skip(kind):
    for name in PROGRAMS[kind]:
        program(name)
    return sound_server(kind)


def recorded_sources(env):
    """The source of each recording by a program, and not by one of the server's own modules."""
    names = {each["index"]: each["name"] for each in json.loads(pactl(env, "-f", "json", "list", "sources"))}
    recordings = json.loads(pactl(env, "-f", "json", "list", "source-outputs"))
    return [
        names.get(each["source"])
        for each in recordings
        if "application.process.id" in each["properties"]
        and "pipewire" not in each["properties"].get("application.process.binary", "")
    ]


@contextmanager
def running(env, *arguments, **options):
    before = len(list(filter(None, recorded_sources(env))))
    with subprocess.Popen([*map(str, arguments)], env=env, preexec_fn=default_signals, **options) as child:
        try:
            eventually(lambda: len(list(filter(None, recorded_sources(env)))) > before)
            yield child
            child.send_signal(signal.SIGINT)
            child.wait(30)
        finally:
            child.kill()


def recording(env, *arguments, **options):
    return running(env, sys.executable, "-m", "evenvoice_client", *arguments, **options)


def offering(env, *flags, **options):
    return recording(env, "--local", "--virtual", *flags, **options)


def play(env, sink, samples, folder, channel_map=None):
    """Each column goes to that channel of the sink, as it is."""
    soundfile.write(folder / "played.raw", samples, 16000, "PCM_16")
    shape = [f"--channels={samples.size // len(samples)}", *([f"--channel-map={channel_map}"] if channel_map else [])]
    raw = ["--raw", "--format=s16le", "--rate=16000", "--latency-msec=100", *shape]
    subprocess.run([program("paplay"), "-d", sink, *raw, folder / "played.raw"], env=env, check=True)


def add_board(env, channel_map=USB_MAP):
    shape = "rate=16000", "channels=6", f"channel_map={channel_map}"
    return add_sink(env, "board", *shape, "sink_properties=device.description=ReSpeaker")


def add_microphone(env, name):
    """A source that is no monitor, and hears what is played to NAME_air. Returns its module's number."""
    add_sink(env, f"{name}_air", "channels=1")
    module = pactl(env, "load-module", "module-remap-source", f"master={name}_air.monitor", f"source_name={name}")
    eventually(lambda: f"\t{name}\t" in pactl(env, "list", "short", "sources"))
    return module.strip()

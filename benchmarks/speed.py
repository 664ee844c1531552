"""CPU time beside the peers, start-up and memory, for docs/speed.md. Run it on an idle machine."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from operator import attrgetter

import numpy as np
import soundfile
import soxr

from benchmarks import meetings, peers
from benchmarks.corpora import root
from benchmarks.devices import Device
from benchmarks.pages import publish, table
from benchmarks.signals import RATE
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.plugins.call_filter import CallFilter

CHUNK = 320  # Samples: 20 ms.
ROUNDS = 15  # Of which the fastest counts.
ONLY_AVX2 = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}  # Kernels as in the image.
_UPLOAD = 10 * RATE  # Samples.
_DESKTOP_RATE = 48000
_USES = {
    "upload": ("before a Whisper server: `neural`, primed, 10 s uploads", ["GTCRN", "DeepFilterNet 3"]),
    "agent": ("a voice agent's plugin: `neural`, `near`", ["Hush"]),
    "desktop": ("a virtual microphone: `neural`, at 48 kHz", ["RNNoise", "WebRTC's noise suppressor"]),
    "features": ("features: `classic`, MFCCs", ["kaldi-native-fbank's MFCCs"]),
    "lhotse": ("the same with `lhotse`", ["kaldi-native-fbank's 80 bands"]),
    "classic": ("`classic` audio", ["WebRTC's noise suppressor"]),
}
EVENVOICE = [sys.executable, "-m", "evenvoice"]


def fastest(jobs: dict[str, Callable[[], object]], rounds: int = ROUNDS) -> dict[str, float]:
    """Seconds. The jobs take turns, so that a slow spell of the machine cannot take all the runs of one."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - began)
    return {name: min(seconds) for name, seconds in times.items()}


def ours(x: np.ndarray, chunk: int, **fields: object) -> list:
    """It keeps the arrays that were asked for, as the peers do."""
    processor, wanted = Processor(Config(**fields)), attrgetter("audio" if fields.get("audio") else "features")
    return [wanted(processor.push(x[at : at + chunk])) for at in range(0, len(x), chunk)] + [wanted(processor.flush())]


def in_a_call(x: np.ndarray) -> None:
    """What both plugins run by default, in 20 ms frames."""
    call, pcm = CallFilter({"focus": "near"}), x.tobytes()
    call._load.result()
    for at in range(0, len(pcm), 2 * CHUNK):
        call(pcm[at : at + 2 * CHUNK], RATE, 1)


def primed(x: np.ndarray) -> None:
    """As a service with an upstream treats uploads of 10 s."""
    for at in range(0, len(x), _UPLOAD):
        list(stream_utterance(Processor(Config(target="neural", audio=True)), [x[at : at + _UPLOAD]], prime=True))


def uses_costs(x: np.ndarray, with_peers: bool = True) -> dict[str, float]:
    """Microseconds for a frame, of each use and of each peer."""
    wide = soxr.resample(x, RATE, _DESKTOP_RATE)
    jobs = {
        "upload": partial(primed, x),
        "agent": partial(in_a_call, x),
        "desktop": partial(ours, wide, _DESKTOP_RATE // 50, sample_rate=_DESKTOP_RATE, target="neural", audio=True),
        "features": partial(ours, x, CHUNK),
        "lhotse": partial(ours, x, CHUNK, preset="lhotse"),
        "classic": partial(ours, x, CHUNK, audio=True, target="classic"),
    }
    short = x[: len(x) // 5]
    slow = {"DeepFilterNet 3": peers.deepfilternet, "Hush": peers.hush, "RNNoise": peers.rnnoise, "GTCRN": peers.gtcrn}
    if with_peers:
        jobs |= {name: partial(peer, short) for name, peer in slow.items()}
        jobs["kaldi-native-fbank's MFCCs"] = partial(peers.kaldi_features, x, CHUNK)
        jobs["kaldi-native-fbank's 80 bands"] = partial(peers.kaldi_features, x, CHUNK, lhotse=True)
        jobs["WebRTC's noise suppressor"] = partial(peers.webrtc, x)
    return {name: 1e6 * s / (len(short if name in slow else x) // 160) for name, s in fastest(jobs).items()}


def cpu_table(costs: dict[str, float], with_avx2: dict[str, float]) -> str:
    rows = []
    for use, (name, others) in _USES.items():
        own = [f"{costs[use]:.0f}", f"{with_avx2[use]:.0f}", f"{1e4 / costs[use]:.0f}"]
        rows.append([name, *own, "; ".join(f"{peer}, {costs[peer] / costs[use]:.1f}" for peer in others)])
    return table(["use", "µs per frame", "with only AVX2", "times real time", "a peer's CPU over ours"], rows)


def _megabytes(layout: str, x: np.ndarray) -> float:
    """What a stream keeps resident, in a new process."""
    script = (
        "import sys, numpy, psutil, evenvoice; layout = sys.argv[1];"
        "config = evenvoice.Config(layout=layout, audio=True);"
        "x = numpy.frombuffer(sys.stdin.buffer.read(), 'int16').reshape(-1, len(layout));"
        "start = lambda: (each := evenvoice.Processor(config), each.push(x))[0]; start();"
        "before = psutil.Process().memory_info().rss; kept = [start() for _ in range(40)];"
        "print((psutil.Process().memory_info().rss - before) / len(kept) / 1e6)"
    )
    return float(subprocess.check_output([sys.executable, "-c", script, layout], input=x.tobytes()))


def front_table() -> str:
    """What a layout adds to the neural target's audio, in 20 ms chunks, beside AEC3 on one microphone."""
    x = to_int16(np.concatenate(next(Device("NMMMMMMMMR", 15).speakers())[1]))[: 20 * RATE]
    columns = {
        "M": [1],
        "MR": [1, 9],
        "MM": [1, 2],
        "MMMM": [1, 3, 5, 7],
        "NMMMMR": [0, 1, 3, 5, 7, 9],
        "M" * 8: range(1, 9),
    }
    heard = {layout: np.ascontiguousarray(x[:, chosen]) for layout, chosen in columns.items()}
    jobs = {layout: partial(ours, heard[layout], CHUNK, layout=layout, audio=True, target="neural") for layout in heard}
    seconds = fastest(jobs | {"AEC3": partial(peers.aec3, heard["MR"])})
    rows = []
    for layout in heard:
        megabytes, added = _megabytes(layout, heard[layout][:RATE]), seconds[layout] - seconds["M"]
        cells = f"{1e6 * seconds[layout] / (len(x) // 160):.0f}", f"{added / seconds['AEC3']:.2f}", f"{megabytes:.1f}"
        rows.append([f"`{layout}`", *cells, f"{len(x) / RATE / seconds[layout]:.0f}"])
    header = ["layout", "µs per frame", "added, as a share of AEC3's", "MB a stream", "streams a core"]
    return f"{table(header, rows)}\n\nAEC3 took {1e6 * seconds['AEC3'] / (len(x) // 160):.0f} µs per frame."


def talkers_table() -> str:
    """What four microphones add to mono audio, by the number of talkers. They speak nearly all the time."""
    scenes = {"one": (0,), "two": (0, -4), "four": (0, -2, 2, 0)}
    heard = {name: to_int16(meetings.table(0, levels_db).samples) for name, levels_db in scenes.items()}
    fields = {"layout": "MMMM", "audio": True}
    jobs = {
        (name, split): partial(ours, x, CHUNK, split=split, **fields) for name, x in heard.items() for split in (0, 1)
    }
    echo = to_int16(meetings.laptop(0).samples)
    mono = np.ascontiguousarray(heard["two"][:, 0])
    seconds = fastest(jobs | {"M": partial(ours, mono, CHUNK, audio=True), "AEC3": partial(peers.aec3, echo)})

    def added(name: str, split: int) -> str:
        share = (seconds[name, split] / len(heard[name]) - seconds["M"] / len(mono)) / (seconds["AEC3"] / len(echo))
        return f"{share:.2f}"

    return table(["talkers", "mono", "with `split`"], [[name, added(name, 0), added(name, 1)] for name in scenes])


def cold_table() -> str:
    first_audio = "import evenvoice as e, numpy; e.Filter(e.Config(target='neural', focus='near'))(numpy.zeros(3200))"
    commands = {
        "a voice agent's first audio": [sys.executable, "-c", first_audio],
        "`evenvoice warm-up`": [*EVENVOICE, "warm-up"],
    }
    rows = []
    for name, command in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            start = partial(subprocess.run, command, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
            rows.append([name, *(f"{fastest({name: start}, 1)[name]:.1f}" for _ in ("empty", "filled"))])
    return table(["seconds to", "with an empty cache", "afterwards"], rows)


def main() -> None:
    paths = sorted((root() / "librispeech-dev").rglob("*.flac"))[::6]
    x = np.concatenate([soundfile.read(path, dtype="int16")[0] for path in paths])
    if sys.argv[1:] == ["avx2"]:
        return print(json.dumps(uses_costs(x, with_peers=False)))
    with tempfile.TemporaryDirectory() as folder:
        as_in_the_image = os.environ | ONLY_AVX2 | {"NUMBA_CACHE_DIR": folder}
        with_avx2 = subprocess.check_output([sys.executable, "-m", "benchmarks.speed", "avx2"], env=as_in_the_image)
        publish("speed.md", "cpu", cpu_table(uses_costs(x), json.loads(with_avx2)))
        publish("speed.md", "front", front_table())
        publish("speed.md", "talkers", talkers_table())
    publish("speed.md", "cold", cold_table())


if __name__ == "__main__":
    main()

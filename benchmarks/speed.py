"""CPU time beside the peers, delay, start-up and memory, for docs/speed.md. Run it on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from pathlib import Path

import numpy as np
import soundfile
import soxr

from benchmarks import peers
from benchmarks.corpora import RATE, root
from benchmarks.devices import Device
from benchmarks.pages import PROJECT, publish, table
from evenvoice import Config, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.presets import PRESETS

CHUNK = 320  # Samples: 20 ms.
ROUNDS = 15  # Of which the fastest counts.
ONLY_AVX2 = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}  # Kernels as in the image.
SAMPLE = PROJECT / "service/evenvoice/server/page/sample.flac"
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


def cpu_table(x: np.ndarray, brief: bool = False) -> str:
    """Each side of a pair is a name, and a function of the samples."""
    mfcc = "kaldi-native-fbank MFCC, 20 ms chunks", partial(peers.kaldi_features, chunk=CHUNK)
    bands = "kaldi-native-fbank, 80 bands, 20 ms chunks", partial(peers.kaldi_features, chunk=CHUNK, lhotse=True)
    pairs = []
    for cut, chunk in [("20 ms chunks", CHUNK), ("a whole file", len(x))]:  # The peer is slower on a whole file.
        own = partial(partial, ours, chunk=chunk)
        neural = f"neural audio, {cut}", own(audio=True, target="neural")
        pairs += [
            ((f"default, {cut}", own()), mfcc),
            ((f"`lhotse`, {cut}", own(preset="lhotse")), bands),
            (neural, (f"classic audio, {cut}", own(audio=True))),
            ((f'neural audio, `focus="near"`, {cut}', own(audio=True, target="neural", focus="near")), neural),
        ]
    slow = {"RNNoise": peers.rnnoise, "GTCRN": peers.gtcrn, "DeepFilterNet 3": peers.deepfilternet}
    if not brief:
        pairs += [(pairs[2][1], peer) for peer in {"WebRTC noise suppression": peers.webrtc, **slow}.items()]
    heard = {name: x[: len(x) // 5] if name in slow else x for pair in pairs for name, _ in pair}
    seconds = fastest({name: partial(run, heard[name]) for pair in pairs for name, run in pair})
    cost = {name: 1e6 * seconds[name] / (len(samples) // 160) for name, samples in heard.items()}
    rows = [[a, f"{cost[a]:.1f}", b, f"{cost[b]:.1f}", f"{cost[b] / cost[a]:.2f}"] for (a, _), (b, _) in pairs]
    return table(["evenvoice", "µs per frame", "peer", "µs per frame", "times as fast"], rows)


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
        tracemalloc.start()
        processor = Processor(Config(layout=layout, audio=True, target="neural"))
        processor.push(heard[layout][:CHUNK])
        megabytes, added = tracemalloc.get_traced_memory()[0] / 1e6, seconds[layout] - seconds["M"]
        tracemalloc.stop()
        cells = f"{1e6 * seconds[layout] / (len(x) // 160):.0f}", f"{added / seconds['AEC3']:.2f}", f"{megabytes:.1f}"
        rows.append([f"`{layout}`", *cells, f"{len(x) / RATE / seconds[layout]:.0f}"])
    header = ["layout", "µs per frame", "added, as a share of AEC3's", "MB a stream", "streams a core"]
    return f"{table(header, rows)}\n\nAEC3 took {1e6 * seconds['AEC3'] / (len(x) // 160):.0f} µs per frame."


def delay_table(x: np.ndarray) -> str:
    """Audio that has come in past the end of a frame's window when the frame leaves, at 1 ms pushes."""
    rows, window = [], PRESETS["sphinx"].window / RATE
    for rate, deltas in [(16000, 0), (16000, 2), (48000, 0), (44100, 0), (8000, 0)]:
        samples, processor, step = (
            soxr.resample(x[: 5 * RATE], RATE, rate),
            Processor(Config(sample_rate=rate, deltas=deltas)),
            rate // 1000,
        )
        left = [
            (at + step) / rate
            for at in range(0, len(samples), step)
            for _ in range(len(processor.push(samples[at : at + step])))
        ]
        waits = 1000 * (np.array(left) - window - 0.01 * np.arange(len(left)))
        rows.append([f"{rate} Hz", deltas, f"{np.median(waits):.0f}", f"{waits.max():.0f}"])
    return table(["input", "deltas", "median, ms", "longest, ms"], rows)


def run(*arguments: object) -> float:
    """Run the command, and return its peak memory in MB. A small parent keeps this process's size out of that."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(subprocess.check_output([sys.executable, "-S", "-c", script, *EVENVOICE, *map(str, arguments)])) / 1024


def command_table(x: np.ndarray, folder: Path) -> str:
    for minutes in (6, 60):
        soundfile.write(folder / f"{minutes}.flac", np.resize(x, minutes * 60 * RATE), RATE)
    recordings = sorted((root() / "librispeech-train").rglob("*.flac")) * 10
    (folder / "wav.scp").write_text("".join(f"{n} {path.resolve()}\n" for n, path in enumerate(recordings)))
    commands = {
        "`--help`": ["--help"],
        "`extract`, the sample": ["extract", SAMPLE, "-o", folder / "out.npy"],
        "`extract`, a 6-minute file": ["extract", folder / "6.flac", "-o", folder / "out.npy"],
        "`extract`, a 60-minute file": ["extract", folder / "60.flac", "-o", folder / "out.npy"],
        **{
            f"`extract`, 8.7 hours in {len(recordings)} files, `-j {n}`": [
                "extract",
                folder,
                "-o",
                folder / "out.ark",
                "-j",
                n,
            ]
            for n in (1, 2)
        },
    }
    memory: dict[str, float] = {}
    seconds = fastest({name: lambda name=name: memory.update({name: run(*commands[name])}) for name in commands}, 3)
    one, two = list(seconds.values())[-2:]
    rows = [[name, f"{seconds[name]:.2f}", f"{memory[name]:.0f}"] for name in commands]
    return table(["command", "seconds", "peak MB"], rows) + f"\n\nTwo cores are {one / two:.2f} times as fast as one."


def cold_table() -> str:
    first_audio = "import evenvoice as e, numpy; e.Filter(e.Config({}))(numpy.zeros(3200, numpy.int16))"
    commands = {
        "the first audio from `Filter`": [sys.executable, "-c", first_audio.format("")],
        'the same, neural with `focus="near"`': [
            sys.executable,
            "-c",
            first_audio.format("target='neural', focus='near'"),
        ],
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
        return publish("speed.md", "avx2", cpu_table(x, brief=True))
    publish("speed.md", "cpu", cpu_table(x))
    publish("speed.md", "front", front_table())
    publish("speed.md", "cold", cold_table())
    publish("speed.md", "delay", delay_table(x))
    with tempfile.TemporaryDirectory() as folder:
        publish("speed.md", "commands", command_table(x, Path(folder)))
        as_in_the_image = ONLY_AVX2 | {"NUMBA_CACHE_DIR": folder}
        subprocess.run([sys.executable, "-m", "benchmarks.speed", "avx2"], env=os.environ | as_in_the_image, check=True)


if __name__ == "__main__":
    main()

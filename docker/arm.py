"""Run the kernels on 64-bit ARM under qemu, and compare their output with this machine's. It needs Debian and root."""

import subprocess
import sys
import sysconfig
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import soxr

import evenvoice

PROJECT = Path(__file__).parents[1]
# The canceller and the beam amplify rounding. On one machine, a change in the input's last bit shows as much.
LEAST_AGREEMENT_DB = {"mono": 50, "device": 35}
# With no children, since they could not be started outside the emulator.
RUN = """
import sys, numpy as np, evenvoice
sys.executable = ""
x = np.load(sys.argv[1])
mono = evenvoice.Processor(evenvoice.Config(audio=True, sample_rate=48000)).process(x[:, 0])
device = evenvoice.Processor(evenvoice.Config(audio=True, focus="near", layout="MMR", sample_rate=48000)).process(x)
assert device.channels.layout == "MMR" and device.erle_db.max() > 10, "The echo was not cancelled."
results = {"mono": mono, "device": device}
kinds = "features", "audio"
np.savez(sys.argv[2], **{f"{name}_{kind}": getattr(results[name], kind) for name in results for kind in kinds})
"""


def device() -> np.ndarray:
    """Two microphones that hear a talker in noise and an echo, and what is played, at 48 kHz."""
    samples = PROJECT / "service/evenvoice/server/page/samples"
    array, echo = (evenvoice.read_audio(samples / name, layout="auto")[0] for name in ("array.flac", "echo.flac"))
    played = echo[: len(array), 1]
    heard = 0.2 * array[:, :2] + np.column_stack([np.roll(played, 800), np.roll(played, 803)]) / 2
    return soxr.resample(np.column_stack([heard, played]), 16000, 48000)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        work, root, python = Path(folder), Path(folder, "root"), f"python{sysconfig.get_python_version()}"
        release = subprocess.getoutput(". /etc/os-release; echo $VERSION_CODENAME")
        extract = ["mmdebstrap", "--quiet", "--variant=extract", "--architectures=arm64"]
        subprocess.run(
            [*extract, f"--include={python},libstdc++6", release, root], check=True, stdin=subprocess.DEVNULL
        )
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--target", work / "site"]
        pip += ["--only-binary=:all:", "--platform=manylinux_2_28_aarch64", "--platform=manylinux2014_aarch64"]
        subprocess.run([*pip, *(f"{name}=={version(name)}" for name in ("numba", "numpy"))], check=True)

        np.save(work / "in.npy", device())
        emulated = ["qemu-aarch64-static", "-cpu", "cortex-a72", "-L", root, root / "usr/bin" / python]
        there = {"PYTHONPATH": f"{work / 'site'}:{PROJECT / 'service'}", "NUMBA_CACHE_DIR": str(work / "kernels")}
        subprocess.run(
            [*emulated, "-c", RUN, work / "in.npy", work / "there.npz"], check=True, env=there | {"PATH": "/usr/bin"}
        )
        subprocess.run([sys.executable, "-c", RUN, work / "in.npy", work / "here.npz"], check=True)

        with np.load(work / "here.npz") as wanted, np.load(work / "there.npz") as got:
            for name, values in wanted.items():
                agreement = 10 * np.log10(np.sum(values**2) / (np.sum((got[name] - values) ** 2) + 1e-30))
                print(f"{name} on a Cortex-A72 agree with this machine's to {agreement:.0f} dB", flush=True)
                if not agreement >= (least := LEAST_AGREEMENT_DB[name.partition("_")[0]]):
                    sys.exit(f"They should agree to {least} dB.")


if __name__ == "__main__":
    main()

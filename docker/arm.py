"""Run the kernels on 64-bit ARM under qemu, and compare their output with this machine's. It needs Debian and root."""

import subprocess
import sys
import sysconfig
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np

import evenvoice

PROJECT = Path(__file__).parents[1]
LEAST_AGREEMENT_DB = 50
# With no children, since they could not be started outside the emulator.
RUN = """
import sys, numpy as np, evenvoice
sys.executable = ""
frames = evenvoice.Processor(evenvoice.Config(target="neural", audio=True)).process(np.load(sys.argv[1]))
np.savez(sys.argv[2], features=frames.features, audio=frames.audio)
"""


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

        speech = evenvoice.read_audio(PROJECT / "service/evenvoice/server/page/sample.flac")[0]
        np.save(work / "in.npy", speech + 0.3 * speech.std() * np.random.default_rng(0).standard_normal(len(speech)))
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
                if not agreement >= LEAST_AGREEMENT_DB:
                    sys.exit(f"They should agree to {LEAST_AGREEMENT_DB} dB.")


if __name__ == "__main__":
    main()

"""Check that all installs from wheels, with no compiler: on the image's Python and on 3.12, for x86-64 and ARM."""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

PROJECT = Path(__file__).parents[1]
_GLIBC_MINOR = 36  # As in the oldest Debian that the base image is built on.


def has_wheels(python: str, machine: str, locked: bool) -> bool:
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    listed = map(Requirement, project["dependencies"] + project["optional-dependencies"]["pocketsphinx"])
    # pip would judge the markers by its own Python.
    there = {"python_version": python, "platform_machine": machine}
    wanted = [f"{r.name}{r.specifier}" for r in listed if not r.marker or r.marker.evaluate(there)]
    if locked:
        wanted += ["--constraint", str(PROJECT / "docker/constraints.txt")]
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(5, _GLIBC_MINOR + 1))]
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "install", "--dry-run", "--quiet", "--target", folder]
        pip += ["--only-binary=:all:", f"--python-version={python}", *(f"--platform={tag}_{machine}" for tag in tags)]
        done = subprocess.run([*pip, *wanted], capture_output=True, text=True)
    print("FAIL" if done.returncode else "ok  ", f"wheels for Python {python} on {machine}", flush=True)
    print(done.stderr[-1000:] * bool(done.returncode), end="", file=sys.stderr)
    return not done.returncode


if __name__ == "__main__":
    image = re.findall(r"BASE=python:(3\.\d+)", (PROJECT / "docker/Dockerfile").read_text())[0]
    pythons = {image: True, "3.12": False}
    results = [
        has_wheels(python, machine, locked) for python, locked in pythons.items() for machine in ("x86_64", "aarch64")
    ]
    sys.exit(not all(results))

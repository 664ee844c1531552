"""Build the image, run it on a read-only file system, and use it. `make image-check` runs this.

It uses Docker where an engine answers. Elsewhere, as root, it builds with buildah on a Debian base
made by mmdebstrap, and runs the image's files in a read-only chroot.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np

import evenvoice
from evenvoice_client import Features, Stream

PROJECT = Path(__file__).parents[1]
SAMPLE = PROJECT / "service/evenvoice/server/page/sample.flac"
NAME = f"evenvoice-check-{os.getpid()}"
IN_CHROOT = """mount --bind "$0" "$0" && mount -t proc proc "$0/proc" && mount --rbind /dev "$0/dev" \
&& mount -o remount,bind,ro "$0" && user=$1 && shift && exec chroot --userspec "$user" "$0" "$@" """
# The emulator shows the host's /proc/cpuinfo, so the launcher would choose the wrong kernels.
ON_BASELINE_KERNELS = """import sys; sys.path.append("/opt/evenvoice"); import launch; launch._use("generic")
import evenvoice, evenvoice.server.app, pocketsphinx
assert len(evenvoice.Filter(evenvoice.Config(target="neural", focus="near"))([0.1, -0.1] * 800)) == 1600"""


def run(*command: object) -> str:
    return subprocess.run([*map(str, command)], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


@contextmanager
def with_docker(port: int) -> Iterator[tuple[list[str], list[str]]]:
    """The commands that start the service, and that run its health check."""
    run("docker", "build", "-f", PROJECT / "docker/Dockerfile", "-t", "evenvoice", PROJECT)
    health = json.loads(run("docker", "inspect", "evenvoice"))[0]["Config"]["Healthcheck"]["Test"][1:]
    start = ["docker", "run", "--rm", "--read-only", "--name", NAME, "-p", f"127.0.0.1:{port}:8000", "evenvoice"]
    try:
        yield start, ["docker", "exec", NAME, *health]
    finally:
        subprocess.run(["docker", "rm", "--force", NAME], capture_output=True)


@contextmanager
def with_buildah(port: int) -> Iterator[tuple[list[str], list[str]]]:
    if os.geteuid() or not (shutil.which("buildah") and shutil.which("mmdebstrap")):
        sys.exit("No Docker engine answers. Start one, or run this as root with buildah and mmdebstrap installed.")
    os.environ["BUILDAH_ISOLATION"] = "chroot"
    with tempfile.TemporaryDirectory() as folder:
        work, context = Path(folder), Path(folder, "context")
        buildah = ["buildah", "--root", work / "store", "--runroot", work / "run", "--storage-driver", "vfs"]
        for name in ("service", "client", "docker"):
            shutil.copytree(PROJECT / name, context / name)
        for name in ("pyproject.toml", "README.md", ".dockerignore"):
            shutil.copy(PROJECT / name, context)
        release = run("sh", "-c", ". /etc/os-release; echo $VERSION_CODENAME")  # Its Python must match our wheels.
        base = ["mmdebstrap", "--quiet", "--variant=essential", "--include=python3-venv,libstdc++6", release]
        with subprocess.Popen([*base, work / "base.tar"], stdin=subprocess.DEVNULL) as bootstrap:
            packages = [f"{PROJECT}[pocketsphinx]", "hatchling", "--constraint", PROJECT / "docker/constraints.txt"]
            run(sys.executable, "-m", "pip", "wheel", "-q", "-w", context / "wheels", *packages)
        if bootstrap.returncode:
            sys.exit("mmdebstrap could not make the base image.")
        empty = run(*buildah, "from", "scratch")
        run(*buildah, "add", empty, work / "base.tar", "/")
        run(*buildah, "config", "--env", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", empty)
        run(*buildah, "commit", "--quiet", "--rm", empty, "base")
        build = ["build", "--quiet", "--format", "docker", "--build-arg", "BASE=localhost/base"]
        offline = ["--build-arg", "PIP_OPTIONS=--no-index --find-links /src/wheels"]
        run(*buildah, *build, *offline, "-f", "docker/Dockerfile", "-t", "evenvoice", context)

        config = json.loads(run(*buildah, "inspect", "--type", "image", "evenvoice"))["Docker"]["config"]
        root = run(*buildah, "mount", run(*buildah, "from", "--pull-never", "localhost/evenvoice"))
        variables = [*config["Env"], "EVENVOICE_HOST=127.0.0.1", f"EVENVOICE_PORT={port}"]
        inside = ["unshare", "--mount", "sh", "-c", IN_CHROOT, root, config["User"], "env", "-i", *variables]
        if qemu := shutil.which("qemu-x86_64-static"):
            shutil.copy(qemu, f"{root}/qemu")
            old_cpu = [*inside, "/qemu", "-cpu", "kvm64", "/opt/evenvoice/bin/python", "-c", ON_BASELINE_KERNELS]
            require("it runs on a CPU with no SSE4.2", subprocess.run(old_cpu).returncode == 0)
        yield [*inside, *config["Entrypoint"], *config["Cmd"]], [*inside, *config["Healthcheck"]["Test"][1:]]


def require(what: str, holds: bool) -> None:
    print("ok  " if holds else "FAIL", what, flush=True)
    if not holds:
        sys.exit(1)


def seconds_until_ready(http: httpx.Client, service: subprocess.Popen) -> float | None:
    began = time.monotonic()
    while service.poll() is None and time.monotonic() < began + 120:
        with suppress(httpx.TransportError):
            if http.get("/readyz").status_code == 200:
                return time.monotonic() - began
        time.sleep(0.03)
    return None


def main() -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    has_engine = shutil.which("docker") and not subprocess.run(["docker", "info"], capture_output=True).returncode
    samples, rate = evenvoice.read_audio(SAMPLE)
    wanted, url = evenvoice.Processor().process(samples).features, f"http://127.0.0.1:{port}"
    with ExitStack() as held:
        start, health = held.enter_context((with_docker if has_engine else with_buildah)(port))
        unhealthy = subprocess.run(health, capture_output=True).returncode != 0
        require("the health check fails while nothing runs", unhealthy)
        log = held.enter_context(tempfile.TemporaryFile("w+"))
        service = held.enter_context(subprocess.Popen(start, stderr=log))
        held.callback(service.kill)
        http = held.enter_context(httpx.Client(base_url=url, trust_env=False, timeout=120))
        seconds = seconds_until_ready(http, service)
        require(f"ready on a read-only file system, after {seconds or 0:.1f} s", seconds is not None)
        require("the health check passes", subprocess.run(health).returncode == 0)
        text = http.post("/v1/transcribe", content=SAMPLE.read_bytes()).json()["text"]
        require(f"a transcription: {text}", "this is a test" in text)
        with Stream(url, sample_rate=rate) as stream:
            stream.send(samples)
            stream.end()
            rows = np.concatenate([event.rows for event in stream if isinstance(event, Features)])
        require("a stream, with this machine's features", np.abs(rows - wanted).mean() < 0.01 * wanted.std())
        service.send_signal(signal.SIGTERM)
        require("a clean stop on SIGTERM", service.wait(30) == 0)
        log.seek(0)
        require("no kernel had to be compiled", "kernels" not in log.read())


if __name__ == "__main__":
    main()

"""The image's entry point: `evenvoice`, on kernels that were compiled when the image was built.

Code compiled for the builder's own CPU could be of no use on another. So the kernels are compiled
for the architecture's baseline and for AVX2, and each start picks the best that its CPU can run.
"""

import http.client
import os
import subprocess
import sys
from pathlib import Path

KERNELS = Path(__file__).parent / "kernels"
# LLVM's names, best first, with the flags that each needs in /proc/cpuinfo.
TARGETS = {"x86-64-v3": {"avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe"}, "generic": set()}


def runnable_targets(cpuinfo: str) -> list[str]:
    flags = set(cpuinfo.split())
    return [name for name, needed in TARGETS.items() if needed <= flags]


def _use(target: str) -> None:
    os.environ.update(NUMBA_CPU_NAME=target, NUMBA_CPU_FEATURES="", NUMBA_CACHE_DIR=str(KERNELS / target))


def _check_health() -> None:
    connection = http.client.HTTPConnection("127.0.0.1", int(os.environ["EVENVOICE_PORT"]), timeout=2)
    try:
        connection.request("GET", "/readyz")
        sys.exit(connection.getresponse().status != 200)
    except OSError as error:
        sys.exit(str(error))


def main() -> None:
    if sys.argv[1:] == ["--check-health"]:
        _check_health()
    targets = runnable_targets(Path("/proc/cpuinfo").read_text())
    if sys.argv[1:] == ["--compile-kernels"]:
        builds = []
        for target in targets:
            _use(target)
            (KERNELS / target).mkdir(parents=True)
            builds.append(subprocess.Popen([sys.executable, "-m", "evenvoice", "warm-up"]))
        sys.exit(max(abs(build.wait()) for build in builds))
    if sys.argv[1:2] not in (["train"], ["hmm"]):  # These have kernels of their own, which they compile as they go.
        _use(next(target for target in targets if (KERNELS / target).is_dir()))
    os.execv(sys.executable, [sys.executable, "-m", "evenvoice", *sys.argv[1:]])


if __name__ == "__main__":
    main()

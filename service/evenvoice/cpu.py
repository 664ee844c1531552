"""NumPy 2.4 needs SSE4.2. Without it, its import ends the process with an illegal instruction and no message."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from evenvoice.errors import EvenvoiceError

_CPUINFO = Path("/proc/cpuinfo")


@cache
def check_numpy_runs() -> None:
    flags = []
    with suppress(OSError), _CPUINFO.open() as lines:
        flags = next((line.split() for line in lines if line.startswith("flags")), [])
    if "sse2" in flags and "sse4_2" not in flags:
        from importlib.metadata import version

        if tuple(map(int, version("numpy").split(".")[:2])) >= (2, 4):
            raise EvenvoiceError(
                f'This CPU has no SSE4.2, which NumPy {version("numpy")} needs. Run: pip install "numpy<2.4". '
                "In a virtual machine you can instead choose the CPU type host, in place of kvm64."
            )

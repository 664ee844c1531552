"""Start the service, on loopback."""

import math
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.request import ProxyHandler, build_opener

_fetch = build_opener(ProxyHandler({})).open


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition: Callable[[], Any], seconds: float = 30) -> Any:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result


def serve_command(port: int, flags: Sequence[object], program: Sequence[object] | None = None) -> list[str]:
    """`program` stands in for `python -m evenvoice`."""
    program = program or [sys.executable, "-m", "evenvoice"]
    return [str(word) for word in (*program, "serve", "--port", port, *flags)]


def _is_ready(port: int) -> bool:
    try:
        _fetch(f"http://127.0.0.1:{port}/readyz").close()
    except OSError:
        return False
    return True


@contextmanager
def serving(*flags: object, module: str = "evenvoice") -> Iterator[tuple[str, int]]:
    """The service's host:port and process id, once it is ready. A test takes `support.Server`, which checks the log."""
    port = free_port()
    command = serve_command(port, flags, [sys.executable, "-m", module])
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: process.poll() is not None or _is_ready(port), math.inf)
            if process.poll() is not None:
                raise SystemExit(f"The service did not start. Run this to see why: {' '.join(command)}")
            yield f"127.0.0.1:{port}", process.pid
        finally:
            process.terminate()

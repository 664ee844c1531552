"""Start the service for a benchmark, on loopback."""

import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.request import ProxyHandler, build_opener

fetch = build_opener(ProxyHandler({})).open


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(condition: Callable[[], Any], seconds: float = 30) -> Any:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return result


@contextmanager
def serving(*flags: object, module: str = "evenvoice") -> Iterator[tuple[str, int]]:
    """The service's host:port and process id, once it is ready."""
    port = free_port()
    command = [sys.executable, "-m", module, "serve", "--port", str(port), *map(str, flags)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with suppress(OSError):
                    fetch(f"http://127.0.0.1:{port}/readyz").close()
                    break
                time.sleep(0.1)
            else:
                raise SystemExit(f"The service did not start. Run this to see why: {' '.join(command)}")
            yield f"127.0.0.1:{port}", process.pid
        finally:
            process.terminate()

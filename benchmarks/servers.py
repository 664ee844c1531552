"""Start the service for a benchmark, on loopback."""

import io
import json
import re
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.request import ProxyHandler, build_opener

import soundfile

from benchmarks.neural import hear

fetch = build_opener(ProxyHandler({})).open


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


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


class _Recognizer(BaseHTTPRequestHandler):
    """Decodes just as the library's figure was decoded. A stock server's beam search would be another recognizer."""

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        samples, _ = soundfile.read(io.BytesIO(body[re.search(b"RIFF|fLaC", body).start() : body.rindex(b"\r\n--")]))
        self.send_response_only(200)
        self.end_headers()
        self.wfile.write(json.dumps({"text": hear(self.server.recognizer, samples)}).encode())


@contextmanager
def serving_before(recognizer: str) -> Iterator[str]:
    """The host:port of the service, with a recognizer of `neural.hear` as its upstream."""
    with HTTPServer(("127.0.0.1", 0), _Recognizer) as back:
        back.recognizer = recognizer
        threading.Thread(target=back.serve_forever, daemon=True).start()
        with serving("--upstream", f"http://127.0.0.1:{back.server_port}/v1") as (front, _):
            yield front
        back.shutdown()

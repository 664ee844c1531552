"""An upstream with OpenAI's API, which notes what it is sent and misbehaves when told to."""

import io
import json
import threading
from contextlib import contextmanager, suppress
from email.parser import BytesParser
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import soundfile

ANSWER = {
    "text": " Hi <b> --> you.",
    "language": "english",
    "usage": {"type": "duration", "seconds": 4},
    "segments": [{"start": 0.5, "end": 99, "text": " Hi <b> -->\n\nyou.", "avg_logprob": -0.25}],
    "words": [{"word": "Hi", "start": 0.5, "end": 0.75}],
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.reply(200, {"data": self.server.models})

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        call = {"path": self.path, "key": self.headers["Authorization"]}
        self.server.sizes.append(len(body))
        for part in (
            BytesParser().parsebytes(f"Content-Type: {self.headers['Content-Type']}\n\n".encode() + body).get_payload()
        ):
            name, data = part.get_param("name", header="Content-Disposition"), part.get_payload(decode=True)
            if name == "file":
                call[name] = soundfile.read(io.BytesIO(data), dtype="int16")[0]
                self.server.formats.append(data[:4])
            else:
                call.setdefault(name, []).append(data.decode())
        self.server.calls.append(call)
        if answer := self.server.behave(call):
            self.reply(*answer)

    def reply(self, status, body, headers=()):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Content-Length", len(data))
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(data)

    def log_message(self, *_):
        pass


def reset(mock):
    mock.calls, mock.behave, mock.go = [], lambda call: (200, ANSWER), threading.Event()
    mock.sizes, mock.formats, mock.models = [], [], [{"id": "org/large"}]


@contextmanager
def running():
    ThreadingHTTPServer.request_queue_size = 64
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as mock:
        reset(mock)
        mock.url = f"http://127.0.0.1:{mock.server_port}/v1"
        threading.Thread(target=mock.serve_forever, daemon=True).start()
        yield mock
        mock.shutdown()

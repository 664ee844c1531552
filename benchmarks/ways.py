"""Every feature through every way in, on a short and a long input, for docs/speed.md. Run it on an idle machine.

The speech is `real-crowd-dev`, on which nothing was tuned. The recognizer answers at once, so only our own time counts.
"""

import asyncio
import base64
import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import httpx
import numpy as np
import soundfile
import soxr
from websockets.sync.client import connect
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.client import AsyncTcpClient

from benchmarks.corpora import Condition
from benchmarks.devices import array_places, echo_of
from benchmarks.pages import publish, table
from benchmarks.servers import free_port, serving
from benchmarks.signals import LEVEL, RATE, at_level, heard_at, hiss
from benchmarks.speed import fastest
from evenvoice import Config, Filter, Processor, read_audio
from evenvoice.engine.front.samples import to_int16
from evenvoice_client import Stream

_SECONDS = 5, 300
_ROUNDS = 2
_CHUNK = RATE // 50  # Samples, in which a live client sends.


class Feature(NamedTuple):
    output: str  # "features", "audio" or "text".
    scene: str = "one microphone"
    settings: dict[str, object] = {}  # noqa: RUF012


class Service(NamedTuple):
    host: str
    wyoming_port: int
    upstream: str
    http: httpx.Client


FEATURES = {
    "features": Feature("features"),
    "audio": Feature("audio"),
    "focus": Feature("audio", settings={"focus": "near"}),
    "echo": Feature("audio", "echo", {"layout": "MR"}),
    "array": Feature("audio", "array"),
    "transcript": Feature("text"),
    "talkers' transcript": Feature("text", "two talkers"),
}


def scenes(seconds: int) -> dict[str, np.ndarray]:
    takes = [at_level(take, LEVEL) for _, takes in Condition("real-crowd-dev").speakers() for take in takes]
    first, second = (np.resize(np.concatenate(takes[n::2]), seconds * RATE) for n in (0, 1))
    here, there, *_ = array_places(0, 4)
    array = at_level(heard_at(first, here), LEVEL) + hiss(0, (len(first), 4))
    made = {
        "one microphone": first,
        "echo": np.column_stack([first + echo_of(second, 0), second]),
        "array": array,
        "two talkers": array + at_level(heard_at(second, there), LEVEL),
    }
    return {name: to_int16(x) for name, x in made.items()}


@contextmanager
def instant_recognizer() -> Iterator[str]:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        wbufsize = -1  # One write, or each answer would wait for a delayed acknowledgement.

        def do_POST(self) -> None:
            self.rfile.read(int(self.headers["Content-Length"]))
            answer = json.dumps({"text": "word", "words": [{"word": "word", "start": 0, "end": 0.5}]}).encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/v1"
        server.shutdown()


def _chunks(x: np.ndarray, size: int = _CHUNK) -> Iterator[np.ndarray]:
    return (x[at : at + size] for at in range(0, len(x), size))


def _flags(feature: Feature) -> list[str]:
    return [f"--{name}={value}" for name, value in feature.settings.items()]


def _output_beside(path: Path, feature: Feature) -> Path:
    return path.with_name("out" + {"features": ".npy", "audio": ".wav", "text": ".txt"}[feature.output])


def library(service: Service, feature: Feature, path: Path) -> None:
    samples, _ = read_audio(path, layout="auto")
    Processor(Config(audio=feature.output == "audio", **feature.settings)).process(samples)


def live_filter(service: Service, feature: Feature, path: Path) -> None:
    normalize = Filter(Config(**feature.settings))
    for chunk in _chunks(soundfile.read(path, dtype="int16")[0]):
        normalize(chunk)


def command(service: Service, feature: Feature, path: Path) -> None:
    verbs = {"features": ["extract"], "audio": ["normalize"], "text": ["transcribe", "--upstream", service.upstream]}
    arguments = [*verbs[feature.output], path, "-o", _output_beside(path, feature), *_flags(feature)]
    subprocess.run([sys.executable, "-m", "evenvoice", *arguments], check=True, capture_output=True)


def upload(service: Service, feature: Feature, path: Path) -> None:
    route = {"features": "features", "audio": "normalize", "text": "audio/transcriptions"}[feature.output]
    query = feature.settings | ({"format": "npy"} if feature.output == "features" else {})
    answer = service.http.post(f"http://{service.host}/v1/{route}", params=query, files={"file": path.read_bytes()})
    answer.raise_for_status()


def stream(service: Service, feature: Feature, path: Path) -> None:
    x = soundfile.read(path, dtype="int16", always_2d=True)[0]
    settings = {"sample_rate": RATE, "channels": x.shape[1], "output": feature.output, **feature.settings}
    with Stream(f"ws://{service.host}", **settings) as opened:
        reader = threading.Thread(target=list, args=(opened,))
        reader.start()
        for chunk in _chunks(x):
            opened.send(chunk)
        opened.end()
        reader.join()


def microphone(service: Service, feature: Feature, path: Path) -> None:
    arguments = ["--url", f"ws://{service.host}", "--file", path, "-o", _output_beside(path, feature), *_flags(feature)]
    subprocess.run([sys.executable, "-m", "evenvoice_client", *arguments], check=True, capture_output=True)


def realtime(service: Service, feature: Feature, path: Path) -> None:
    x = soxr.resample(soundfile.read(path, dtype="int16")[0], RATE, 24000)
    with connect(f"ws://{service.host}/v1/realtime?intent=transcription", proxy=None, max_queue=None) as socket:
        for chunk in _chunks(x, 24000 // 50):
            socket.send(json.dumps({"type": "input_audio_buffer.append", "audio": base64.b64encode(chunk).decode()}))
        socket.send(json.dumps({"type": "input_audio_buffer.commit"}))
        socket.send(json.dumps({"type": "input_audio_buffer.clear"}))
        unanswered, is_cleared = 0, False
        while unanswered or not is_cleared:
            kind = json.loads(socket.recv())["type"].rpartition(".")[2]
            unanswered += {"committed": 1, "completed": -1}.get(kind, 0)
            is_cleared |= kind == "cleared"


def vosk(service: Service, feature: Feature, path: Path) -> None:
    """Vosk's own clients send 0.2 s at a time, and wait for each answer."""
    with connect(f"ws://{service.host}/vosk?sample_rate={RATE}", proxy=None) as socket:
        for chunk in _chunks(soundfile.read(path, dtype="int16")[0], RATE // 5):
            socket.send(chunk.tobytes())
            socket.recv()
        socket.send('{"eof" : 1}')
        socket.recv()


def wyoming(service: Service, feature: Feature, path: Path) -> None:
    async def converse() -> None:
        async with AsyncTcpClient("127.0.0.1", service.wyoming_port) as client:
            await client.write_event(AudioStart(RATE, 2, 1).event())
            for chunk in _chunks(soundfile.read(path, dtype="int16")[0]):
                await client.write_event(AudioChunk(RATE, 2, 1, chunk.tobytes()).event())
            await client.write_event(AudioStop().event())
            assert (await client.read_event()).type == "transcript"

    asyncio.run(converse())


Way = Callable[[Service, Feature, Path], None]
_ANY = "features", "audio", "text"
WAYS: dict[str, tuple[Way, tuple[str, ...]]] = {
    "`Processor`": (library, ("features", "audio")),
    "`Filter`": (live_filter, ("audio",)),
    "command": (command, _ANY),
    "HTTP": (upload, _ANY),
    "`Stream`": (stream, _ANY),
    "`evenvoice-mic`": (microphone, _ANY),
}
"""Each way in, and the outputs that it has."""
_PROTOCOLS: dict[str, Way] = {"Realtime": realtime, "Vosk": vosk, "Wyoming": wyoming}


def _cell(way: Way, service: Service, feature: Feature, folder: Path) -> str:
    jobs = {str(n): partial(way, service, feature, folder / f"{feature.scene} {n}.wav") for n in _SECONDS}
    short, long = fastest(jobs, _ROUNDS).values()
    return f"{short:.2f}/{long:.1f}"


def main() -> None:
    port = free_port()
    with (
        tempfile.TemporaryDirectory() as folder,
        instant_recognizer() as upstream,
        serving("--upstream", upstream, "--wyoming-port", port) as (host, _),
        httpx.Client(trust_env=False, timeout=600) as http,
    ):
        for seconds in _SECONDS:
            for name, x in scenes(seconds).items():
                soundfile.write(Path(folder, f"{name} {seconds}.wav"), x, RATE)
        cell = partial(_cell, service=Service(host, port, upstream, http), folder=Path(folder))
        rows = [
            [name, *(cell(way, feature=feature) if feature.output in has else "" for way, has in WAYS.values())]
            for name, feature in FEATURES.items()
        ]
        others = ", ".join(f"{name} {cell(way, feature=FEATURES['transcript'])}" for name, way in _PROTOCOLS.items())
    publish("speed.md", "ways", f"{table(['feature', *WAYS], rows)}\n\nA transcript takes {others}.")


if __name__ == "__main__":
    main()

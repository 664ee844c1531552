"""What several test files share: the sample, processes and servers to run, and ways to compare sounds.

Levels, delays, hiss and encoding are in `benchmarks.signals`. Whole recordings of several channels are in `rigs`.
"""

import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import av
import httpx
import numpy as np
import psutil
import pytest
import soundfile
import soxr
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from benchmarks.servers import eventually, free_port, serve_command
from evenvoice import Config, Filter, Processor
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.io.corpora.utterance import by_speaker

ROOT = Path(__file__).parents[1]
SAMPLE = ROOT / "service/evenvoice/server/page/sample.flac"
DATA = ROOT / "tests/data"
PLAIN = {"noise": "none", "warp": "none", "cmn": False}


def lacking(what):
    """Skip, except in CI, which installs everything."""
    (pytest.fail if os.environ.get("EVENVOICE_REQUIRE_ALL") else pytest.skip)(f"needs {what}")


def program(name):
    found = shutil.which(
        name, path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    )
    return found or lacking(f"the program {name}")


def read_sample():
    return soundfile.read(SAMPLE, dtype="int16")[0]


def process(samples, **fields):
    return Processor(Config(**fields)).process(samples)


def plain_filter(rate=16000, state=None):
    """The filter whose output the agents' plugins must match with `focus="near"`."""
    return Filter(Config(target="neural", focus="near", sample_rate=rate), state)


def audio_frame(x, rate):
    frame = av.AudioFrame.from_ndarray(np.array(x)[None], format="s16", layout="mono")
    frame.sample_rate, frame.pts = rate, 0
    return frame


def by_ffmpeg(x, container, codec, rate=16000, **options):
    with av.open(file := io.BytesIO(), "w", format=container, options=options) as media:
        stream = media.add_stream(codec, rate=rate, layout="mono")
        stream.bit_rate = 96000
        media.mux(stream.encode(audio_frame(soxr.resample(x, 16000, rate), rate)) + stream.encode(None))
    return file.getvalue()


def made_up_room(rng, seconds, rate=16000):
    """The direct sound, and twice its energy in echoes that take `seconds` to fall by 60 dB."""
    echoes = rng.standard_normal(rate) * 1e-3 ** (np.arange(rate) / rate / seconds)
    return np.append(0.5, echoes * 0.7 / np.linalg.norm(echoes))


def tone(hertz, on, period, seconds):
    """A telephone's: some sine waves that sound for the first `on` seconds of each `period`."""
    t = np.arange(seconds * 16000) / 16000
    return np.sin(2 * np.pi * np.outer(t, hertz)).sum(axis=1) * (t % period < on) / 10


def decibels(x, axis=None):
    return 10 * np.log10(np.mean(np.square(x, dtype=float), axis=axis) + 1e-20)


def spread_error(got, wanted):
    """The root mean square difference, as a share of the wanted values' spread."""
    assert got.shape == wanted.shape
    return np.sqrt(np.mean((got - wanted) ** 2)) / wanted.std()


def speakers_of(folder):
    """Each speaker's float samples, joined."""
    groups = by_speaker(list_utterances(folder))
    return {group[0].speaker: np.concatenate([soundfile.read(u.path)[0] for u in group]) for group in groups}


def command(*arguments, module="evenvoice", **options):
    done = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)], capture_output=True, timeout=600, **options
    )
    done.stderr = done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    return done


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def default_signals():
    """For a child, as in a terminal: a background job inherits some of these as ignored."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def nginx(folder, site, port):
    paths = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {paths} {site} }}"
    )
    with subprocess.Popen([program("nginx"), "-c", folder / "nginx.conf", "-e", folder / "nginx.log"]) as child:
        try:
            eventually((folder / "pid").exists)
            yield f"http://127.0.0.1:{port}"
        finally:
            child.kill()


def whisper_weights(ggml=False):
    from benchmarks.weights import whisper_folder

    try:
        return whisper_folder("tiny", ggml)
    except OSError as error:
        return lacking(f"openai/whisper-tiny from the Hugging Face hub ({error})")


def hub_model(name):
    """The name, once the model is at hand."""
    from evenvoice.errors import RecognizerError
    from evenvoice.recognizers.hub.files import folder_of

    try:
        folder_of(name)
    except RecognizerError as error:
        lacking(f"{name} from the Hugging Face hub ({error})")
    return name


def hub_voice(name, text):
    from benchmarks.voices import spoken

    try:
        return spoken(name, text)
    except OSError as error:
        return lacking(f"Piper's voices from the Hugging Face hub ({error})")


def listening(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


@contextmanager
def whisper_server(kind, folder, *more):
    """The URL of a real Whisper server on loopback: `openai`, `wyoming` or `whisper.cpp`."""
    port, paths = free_port(), {"openai": "/v1", "whisper.cpp": "/inference"}
    url = f"http://127.0.0.1:{port}{paths[kind]}" if kind in paths else f"tcp://127.0.0.1:{port}"
    arguments = {
        "openai": f"faster-whisper-server {{weights}} --host 127.0.0.1 --port {port}",
        "wyoming": f"wyoming-faster-whisper --uri {url} --model {{weights}} --stt-library faster-whisper "
        "--data-dir . --local-files-only --beam-size 1 --cpu-threads 1",
        "whisper.cpp": f"whisper-server --model {{weights}}/ggml.bin --host 127.0.0.1 --port {port} --threads 1",
    }
    name, *flags = arguments[kind].split()
    name, weights = program(name), whisper_weights(ggml=kind == "whisper.cpp")
    flags = [*(flag.format(weights=weights) for flag in flags), *more]
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    with (
        (folder / "whisper.log").open("wb") as log,
        subprocess.Popen([name, *flags], cwd=folder, env=env, stdout=log, stderr=log) as child,
    ):
        try:
            eventually(lambda: child.poll() is not None or listening(port), 120)
            assert child.poll() is None, (folder / "whisper.log").read_text()
            yield url
        finally:
            child.kill()


class Server:
    """`evenvoice serve` in a process of its own, on loopback."""

    def __init__(self, folder, *flags, port=None, env=None, wait=True, prefix=(), program=None):
        self.port = port or free_port()
        self.url, self.ws_url = f"http://127.0.0.1:{self.port}", f"ws://127.0.0.1:{self.port}"
        self._log = folder / f"server-{self.port}-{time.monotonic_ns()}.log"
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False)
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*prefix, *serve_command(self.port, flags, program)],
                stdout=log,
                stderr=log,
                env={**os.environ, **(env or {})},
                cwd=folder,
            )
        try:
            eventually(lambda: self.status("/readyz" if wait else "/healthz") == 200, 300)
        except BaseException:
            self.kill()
            raise

    def status(self, path):
        assert self.process.poll() is None and "Traceback" not in self.log, self.log
        try:
            return self.http.get(path).status_code
        except httpx.TransportError:
            return None

    @property
    def log(self):
        return self._log.read_text()

    def connect(self, query="sample_rate=16000", path="/v1/stream", **options):
        return connect(f"{self.ws_url}{path}?{query}", proxy=None, max_size=None, **options)

    def metric(self, name):
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.rpartition(" ")[2]) for line in lines if line.rpartition(" ")[0] == name)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)

    def kill(self):
        if self.process.poll() is None:
            for each in [*psutil.Process(self.process.pid).children(recursive=True), self.process]:
                each.kill()
            self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.http.close()
        self.kill()
        assert failure or "Traceback" not in self.log, self.log


class Transcript:
    """All that a socket receives until it closes."""

    def __init__(self, socket):
        self.binary, self.messages = b"", []
        try:
            while True:
                message = socket.recv(60)
                if isinstance(message, bytes):
                    self.binary += message
                else:
                    self.messages.append(json.loads(message))
        except ConnectionClosed as closed:
            self.code, self.reason = (closed.rcvd.code, closed.rcvd.reason) if closed.rcvd else (1006, "")

    def of(self, kind):
        return [message for message in self.messages if message.get("type") == kind]

    def rows(self, dim=13):
        return np.frombuffer(self.binary, "<f4").reshape(-1, dim)


def converse(server, messages, query="sample_rate=16000", end=True, **options):
    with server.connect(query, max_queue=None, **options) as socket:
        try:
            for message in [*messages, *([{"type": "end"}] if end else [])]:
                socket.send(json.dumps(message) if isinstance(message, dict) else message)
        except ConnectionClosed:
            pass
        return Transcript(socket)


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]

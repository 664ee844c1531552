"""Limits, rude clients, keys, metrics and shutdown, against real uvicorn processes on loopback."""

import io
import json
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import numpy as np
import psutil
import pytest
import soundfile
from websockets.exceptions import ConnectionClosed, InvalidStatus

from benchmarks.signals import encoded
from evenvoice import Processor
from in_process import run
from support import SAMPLE, Server, Transcript, converse, eventually, pieces, process

KEY = "correct-horse"


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    limits = {
        "MAX_BODY_MB": 1,
        "MAX_DURATION": 20,
        "MAX_MESSAGE_MB": 0.5,
        "MAX_STREAMS": 3,
        "MAX_UPLOADS": 2,
        "IDLE_TIMEOUT": 2,
    }
    with Server(
        tmp_path_factory.mktemp("strict"), env={f"EVENVOICE_{name}": str(value) for name, value in limits.items()}
    ) as running:
        yield running


def open_streams(server):
    return server.metric("evenvoice_streams")


def test_body_and_duration_limits(strict):
    assert strict.http.get("/v1/info").json()["limits"]["max_duration"] == 20
    big, long = encoded(np.zeros(600000)), encoded(np.zeros(16000 * 60), format="FLAC")
    for body, said in [
        ({"content": big}, "1 MB"),
        ({"content": iter(pieces(big, 9999))}, "1 MB"),
        ({"files": {"file": long}}, "20 s"),
    ]:
        response = strict.http.post("/v1/features", **body)
        assert (response.status_code, said in response.json()["error"]) == (413, True)


def test_message_stream_and_idle_limits(strict, speech):
    for size in (600000, *[4000000] * 5):  # The larger ones are still coming when the socket is closed.
        assert converse(strict, [bytes(size)]).code == 1009
    eventually(lambda: open_streams(strict) == 0)
    with ExitStack() as held:
        sockets = [held.enter_context(strict.connect()) for _ in range(3)]
        sockets[0].send(speech[:8000].tobytes())
        refused, idle = converse(strict, []), Transcript(sockets[0])
    assert (refused.code, "limit of 3 streams" in refused.reason) == (1013, True)
    assert (idle.code, "Nothing came for 2 s" in idle.reason) == (1008, True)
    np.testing.assert_array_equal(idle.rows(), process(speech[:8000]).features)


def test_stalled_uploads_fill_their_limit_and_time_out(strict):
    with ExitStack() as held:
        silent, *stalled = (
            held.enter_context(socket.create_connection(("127.0.0.1", strict.port), 30)) for _ in range(3)
        )
        begun = 'evenvoice_requests_total{route="/v1/features"}'
        before = strict.metric(begun)
        for each in stalled:
            each.sendall(b"POST /v1/features HTTP/1.1\r\nHost: x\r\nContent-Length: 999\r\n\r\nRIFF")
        eventually(lambda: strict.metric(begun) == before + 2)
        assert strict.http.post("/v1/features").status_code == 429
        assert all(each.recv(99).startswith(b"HTTP/1.1 408") for each in stalled)
        with suppress(ConnectionResetError):
            assert silent.recv(99) == b""
    assert strict.http.post("/v1/features", content=SAMPLE.read_bytes()).status_code == 200


def test_rude_clients_harm_no_other_and_leak_nothing(strict, speech):
    worker = psutil.Process(strict.process.pid)
    converse(strict, [speech.tobytes()], "sample_rate=16000&output=audio")
    descriptors, memory = worker.num_fds(), worker.memory_info().rss

    def flood_and_never_read():
        with (
            suppress(ConnectionClosed),
            strict.connect("sample_rate=16000&output=audio", max_queue=1, close_timeout=0.1) as rude,
        ):
            for _ in range(2000):
                rude.send(speech.tobytes())
            raise AssertionError("the service took the whole flood")

    flood = threading.Thread(target=flood_and_never_read)
    flood.start()
    for _ in range(20):
        with strict.connect(close_timeout=0) as vanishing:
            vanishing.send(speech[:8000].tobytes())
            vanishing.socket.shutdown(socket.SHUT_RDWR)
        eventually(lambda: open_streams(strict) <= 1)
        with socket.create_connection(("127.0.0.1", strict.port)) as vanishing:
            vanishing.sendall(b"POST /v1/features HTTP/1.1\r\nHost: x\r\nContent-Length: 99999\r\n\r\n" + bytes(999))
    np.testing.assert_array_equal(converse(strict, pieces(speech.tobytes(), 640)).rows(), process(speech).features)
    flood.join(60)
    assert not flood.is_alive()
    eventually(lambda: open_streams(strict) == 0 and worker.num_fds() <= descriptors)
    assert worker.memory_info().rss - memory < 30e6


def test_an_hours_upload_runs_under_a_cap_on_memory_and_time_and_stalls_no_stream(tmp_path, speech):
    with soundfile.SoundFile(tmp_path / "hour.wav", "w", 16000, 2, "PCM_24") as file:
        for _ in range(3600 * 16000 // len(speech) + 1):
            file.write(np.stack([speech, -speech], axis=1))
        count = file.frames
    with Server(tmp_path) as capped, (tmp_path / "hour.wav").open("rb") as upload:
        capped.http.post("/v1/features", content=SAMPLE.read_bytes())
        converse(capped, [speech.tobytes()])
        worker, answers = psutil.Process(capped.process.pid), []
        worker.rlimit(psutil.RLIMIT_DATA, (worker.memory_info().data + (200 << 20),) * 2)  # The upload is 345 MB.
        worker.rlimit(psutil.RLIMIT_CPU, (round(sum(worker.cpu_times()[:2])) + 90,) * 2)
        posting = threading.Thread(
            target=lambda: answers.append(capped.http.post("/v1/features?format=npy", content=upload))
        )
        posting.start()
        eventually(lambda: capped.metric("evenvoice_audio_seconds_total") > 100)
        assert converse(capped, [speech[:16000].tobytes()]).code == 1000
        assert capped.metric("evenvoice_audio_seconds_total") < 3600  # The stream was served in the midst of it.
        posting.join()
    assert np.load(io.BytesIO(answers[0].content)).shape == ((count - 410) // 160 + 1, 13)


def test_sigterm_gives_each_stream_its_frames_and_its_state(tmp_path, speech):
    wanted = Processor()
    with Server(tmp_path) as stopping, stopping.connect() as busy, stopping.connect() as quiet:
        assert {c.laddr.ip for c in psutil.Process(stopping.process.pid).net_connections() if c.status == "LISTEN"} == {
            "127.0.0.1"
        }
        busy.send(speech[:40000].tobytes())
        stopping.process.send_signal(signal.SIGTERM)
        eventually(lambda: stopping.status("/readyz") == 503)
        heard = Transcript(busy)
        assert Transcript(quiet).messages[-1]["type"] == "done"
        assert stopping.process.wait(30) == 0
    np.testing.assert_array_equal(heard.rows(), wanted.process(speech[:40000]).features)
    done = heard.messages[-1]
    assert (heard.code, done["reason"], done["samples"], done["state"]) == (1012, "shutdown", 40000, wanted.state())


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "tmp").mkdir()
    with Server(
        folder,
        "--allow-origins",
        "https://friend.example",
        env={"EVENVOICE_API_KEY": KEY, "TMPDIR": str(folder / "tmp")},
    ) as running:
        running.temporary = folder / "tmp"
        yield running


def handshake(server, query="", path="/v1/stream", **options):
    try:
        with server.connect(f"sample_rate=16000&{query}", path, **options):
            return 101
    except InvalidStatus as refusal:
        return refusal.response.status_code


def test_the_key_guards_http_and_sockets_alike(guarded):
    for headers, right in [
        ({}, False),
        ({"Authorization": "Bearer no"}, False),
        ({"Authorization": f"Bearer {KEY}"}, True),
        ({"X-API-Key": KEY}, True),
    ]:
        assert guarded.http.post("/v1/features", content=SAMPLE.read_bytes(), headers=headers).status_code == (
            200 if right else 401
        )
        assert guarded.http.get("/metrics", headers=headers).status_code == (200 if right else 401)
        assert handshake(guarded, additional_headers=headers) == (101 if right else 401)
    assert (
        handshake(guarded, f"api_key={KEY}"),
        handshake(guarded, "api_key=%C3%A9"),
        handshake(guarded, path="/vosk"),
    ) == (101, 401, 401)
    assert [guarded.status(path) for path in ("/healthz", "/readyz", "/")] == [200] * 3


@pytest.mark.parametrize(
    ("origin", "allowed"),
    [("https://evil.example", False), ("null", False), ("https://friend.example", True), (None, True)],
)
def test_other_origins_are_refused_unless_allowed(guarded, origin, allowed):
    origin = origin or guarded.url
    assert handshake(guarded, f"api_key={KEY}", origin=origin) == (101 if allowed else 403)
    response = guarded.http.post(f"/v1/features?api_key={KEY}", content=SAMPLE.read_bytes(), headers={"Origin": origin})
    assert response.status_code == (200 if allowed else 403)
    assert ("access-control-allow-origin" in response.headers) == ("friend" in origin)


def test_only_the_ticket_that_the_page_can_read_vouches_for_another_origin(guarded):
    answer = guarded.http.get(f"/v1/info?api_key={KEY}", headers={"Origin": "https://friend.example"})
    assert "ticket" not in answer.headers["access-control-expose-headers"].lower()
    for ticket, status in ((answer.headers["evenvoice-ticket"], 101), ("0" * 32, 403)):
        assert handshake(guarded, f"api_key={KEY}", origin="https://proxy.example", subprotocols=[ticket]) == status


def test_logs_are_json_and_neither_keys_nor_audio_are_kept(guarded, speech):
    guarded.http.post(f"/v1/normalize?api_key={KEY}", files={"file": encoded(np.tile(speech, 20))})
    converse(guarded, [speech.tobytes()], f"sample_rate=16000&api_key={KEY}")
    eventually(lambda: '"close": 1000' in guarded.log)
    lines = [json.loads(line) for line in guarded.log.splitlines()]
    assert {"starting", "ready", "request", "stream"} <= {line["event"] for line in lines}
    assert KEY not in guarded.log
    assert max(map(len, guarded.log.splitlines())) < 500
    assert not list(guarded.temporary.iterdir())


def test_metrics_add_up_over_workers_and_all_of_them_drain(tmp_path, speech):
    with Server(tmp_path, "--workers", 2) as pair, ExitStack() as held:
        eventually(lambda: pair.log.count('"ready"') == 2, 120)
        workers = [psutil.Process(json.loads(line)["pid"]) for line in pair.log.splitlines() if '"ready"' in line]
        sockets = []
        for resting in workers:  # So that the other takes these connections.
            resting.suspend()
            for _ in range(2):
                sockets.append(held.enter_context(pair.connect()))
                sockets[-1].send(speech[:32000].tobytes())
            resting.resume()
        pair.http.post("/v1/features?typo=1")
        eventually(lambda: pair.metric("evenvoice_audio_seconds_total") == pytest.approx(8))
        assert open_streams(pair) == 4
        assert pair.metric('evenvoice_errors_total{kind="parameter"}') == 1
        eventually(lambda: pair.metric('evenvoice_latency_seconds_count{route="/v1/stream"}') == 4)
        assert pair.metric("evenvoice_warp_count") == pair.metric("evenvoice_snr_db_count") == 4
        pair.process.send_signal(signal.SIGTERM)
        assert [len(Transcript(each).rows()) for each in sockets] == [198] * 4
        assert pair.process.wait(30) == 0


def test_a_taken_port_gets_one_line(strict):
    done = run("serve", "--port", strict.port)
    assert (done.returncode, done.stderr.count("\n"), "--port" in done.stderr) == (1, 1, True)


def lines(server, event):
    return [line for line in map(json.loads, server.log.splitlines()) if event in line["event"]]


def test_a_log_line_has_its_level_its_request_and_the_audios_duration(server, speech):
    server.http.post("/v1/features", content=encoded(speech[:24000]), headers={"X-Request-ID": "mine-1"})
    refused = server.http.post("/v1/features", content=b"x" * 99, headers={"X-Request-ID": "not one"})
    with server.connect(additional_headers={"X-Request-ID": "mine-2"}, close_timeout=0) as vanishing:
        vanishing.send(speech[:8000].tobytes())
        while not isinstance(vanishing.recv(30), bytes):
            pass
        vanishing.socket.shutdown(socket.SHUT_RDWR)
    eventually(lambda: "mine-2" in server.log)
    found = {line.get("id"): line for line in lines(server, "")}
    assert found["mine-1"].items() >= {"level": "info", "status": 200, "audio_seconds": 1.5}.items()
    assert found[refused.headers["X-Request-ID"]].items() >= {"level": "warning", "error": "audio"}.items()
    assert (found["mine-2"]["audio_seconds"], "dropped" in found["mine-2"]["why"]) == (0.5, True)


def test_the_probes_answer_head(server):
    assert [server.http.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]


def test_a_misspelled_variable_is_named(monkeypatch):
    monkeypatch.setenv("EVENVOICE_APIKEY", KEY)
    done = run("serve")
    assert (done.returncode, "Did you mean EVENVOICE_API_KEY" in done.stderr, KEY in done.stderr) == (1, True, False)


def test_uploads_that_outlast_the_drain_get_an_error_that_says_so(tmp_path, speech):
    """One is still arriving, and the other is still being decoded."""
    hour = encoded(np.resize(speech, 16000 * 3600) // 4096, format="FLAC")
    with (
        Server(tmp_path, "--drain-timeout", 1, "--log-level", "warning") as stopping,
        socket.create_connection(("127.0.0.1", stopping.port), 30) as slow,
        ThreadPoolExecutor(1) as pool,
    ):
        slow.sendall(b"POST /v1/features HTTP/1.1\r\nHost: x\r\nContent-Length: 999\r\n\r\nRIFF")
        eventually(lambda: stopping.metric('evenvoice_requests_total{route="/v1/features"}'))
        decoding = pool.submit(stopping.http.post, "/v1/normalize?target=neural", content=hour)
        eventually(lambda: stopping.metric("evenvoice_audio_seconds_total"))
        assert stopping.stop() == 0
        answer = slow.makefile("rb").read()
        assert (answer.startswith(b"HTTP/1.1 503"), b"Send it again" in answer) == (True, True)
        assert (decoding.result().status_code, "Send it again" in decoding.result().text) == (503, True)
        assert {line["level"] for line in lines(stopping, "")} <= {"warning", "error"}


def test_a_workers_death_is_logged_and_none_outlives_the_supervisor(tmp_path):
    with Server(tmp_path, "--workers", 2) as pair:
        eventually(lambda: len(lines(pair, "ready")) == 2, 120)
        psutil.Process(dead := lines(pair, "ready")[0]["pid"]).kill()
        eventually(lambda: len(lines(pair, "ready")) == 3, 120)
        assert [line["level"] for line in lines(pair, f"[{dead}] died")] == ["error"]
        workers = [psutil.Process(line["pid"]) for line in lines(pair, "ready")[1:]]
        pair.process.kill()
        try:
            eventually(lambda: not any(w.is_running() and w.status() != psutil.STATUS_ZOMBIE for w in workers))
        finally:
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    worker.kill()

"""Wyoming both ways: the service's limits and draining, and an upstream that misbehaves."""

import json
import signal
import socket
import socketserver
import threading
import time
from contextlib import ExitStack, suppress

import numpy as np
import pytest
import soundfile
import soxr
from wyoming.asr import Transcript
from wyoming.audio import AudioChunk, AudioStop
from wyoming.error import Error
from wyoming.event import Event, read_event, write_event
from wyoming.info import AsrModel, AsrProgram, Attribution, Describe, Info
from wyoming.ping import Ping
from zeroconf import ServiceBrowser, Zeroconf

from benchmarks import assistant, turns
from clients import ask_wyoming, utterance, with_wyoming
from evenvoice.errors import ConfigError
from evenvoice.server.settings import Settings
from in_process import run
from support import SAMPLE, eventually, free_port, listening


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(OSError):
            while (event := read_event(self.rfile)) and not AudioStop.is_type(event.type):
                if Describe.is_type(event.type):
                    self.server.describe(self)
                else:
                    self.server.events.append(event)
            if event:
                self.server.behave(self)


def describe(to, languages=("en", "en-GB", "no")):
    model = AsrModel("large", Attribution("", ""), True, None, None, list(languages))
    write_event(Info(asr=[AsrProgram("mock", model.attribution, True, None, None, [model])]).event(), to.wfile)


@pytest.fixture(scope="module")
def mock():
    socketserver.ThreadingTCPServer.daemon_threads = True
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as running:
        running.describe = describe
        running.url = f"tcp://127.0.0.1:{running.server_address[1]}"
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture(autouse=True)
def _afresh(mock):
    mock.events, mock.behave = [], lambda to: write_event(Transcript(" hello", {"turn": 2}).event(), to.wfile)
    mock.describe = describe


@pytest.fixture(scope="module")
def front(mock, tmp_path_factory):
    limits = ["--max-streams", 2, "--max-duration", 8, "--max-message-mb", 0.1, "--idle-timeout", 3]
    with with_wyoming(
        tmp_path_factory.mktemp("front"), "--upstream", mock.url, "--upstream-timeout", 1, *limits
    ) as own:
        yield own


def test_a_connection_serves_several_utterances_with_their_fields_intact(front, mock, speech):
    request = {"name": "large", "language": "en-GB", "context": {"turn": 1}}
    events = [Event("yet-to-be-invented"), Ping("hi").event(), *utterance(speech, **request), AudioStop().event()]
    pong, first, empty, second = ask_wyoming(front, [*events, *utterance(speech)[2:]], 4)
    assert (pong.data, empty.data, second.data["text"]) == ({"text": "hi"}, {"text": ""}, "hello")
    assert first.data == {"text": "hello", "language": "en-GB", "context": {"turn": 2}}
    assert mock.events[0].data == request
    assert sum(len(event.payload or b"") for event in mock.events) == 2 * speech.nbytes
    assert front.metric('evenvoice_latency_seconds_count{route="wyoming"}') >= 3
    eventually(lambda: f'"audio_seconds": {round(2 * len(speech) / 16000, 3)}' in front.log)


def test_describe_does_not_wait_for_a_slow_upstream_and_takes_up_its_late_answer(front, mock):
    def languages():
        began, (info,) = time.monotonic(), ask_wyoming(front, [Describe().event()])
        assert time.monotonic() - began < 0.5
        return Info.from_event(info).asr[0].models[0].languages

    eventually(lambda: languages() == ["en", "en-GB", "no"])
    mock.describe = lambda to: time.sleep(0.6) or describe(to, ["fr"])
    assert languages() == ["en", "en-GB", "no"]
    eventually(lambda: languages() == ["fr"])
    time.sleep(0.6)  # For the last of those questions to end.


def test_a_language_goes_by_the_code_that_the_upstream_knows(front, mock, speech):
    for language in ("nb", "en-US", "en-GB", "xx"):
        assert ask_wyoming(front, utterance(speech[:24000], language=language))[0].data["language"] == language
    assert [e.data["language"] for e in mock.events if e.type == "transcribe"] == ["no", "en", "en-GB", "xx"]


def test_zeroconf_announces_a_port_that_answers_though_the_upstream_is_down_and_says_goodbye(tmp_path):
    kind, changes = "_wyoming._tcp.local.", []
    with (
        Zeroconf(["127.0.0.1"]) as zeroconf,
        ServiceBrowser(zeroconf, kind, [lambda name, state_change, **_: changes.append((name, state_change.name))]),
        with_wyoming(tmp_path, "--zeroconf", "--upstream", f"tcp://127.0.0.1:{free_port()}") as own,
    ):
        name = eventually(lambda: next((name for name, _ in changes if str(own.wyoming_port) in name), None))
        found = zeroconf.get_service_info(kind, name, 10_000)
        assert (found.parsed_addresses(), found.port) == (["127.0.0.1"], own.wyoming_port)
        assert "nb" in Info.from_event(ask_wyoming(own, [Describe().event()])[0]).asr[0].models[0].languages
        assert own.stop() == 0
        eventually(lambda: (name, "Removed") in changes)
    with pytest.raises(ConfigError, match="--wyoming-port"):
        Settings(zeroconf=True)


def test_each_limit_and_mistake_gives_an_error_event_and_then_the_close(front, speech):
    def code(events):
        error, end = ask_wyoming(front, events, 2)
        assert end is None
        eventually(lambda: not front.metric("evenvoice_streams"))
        return Error.from_event(error).code

    assert code(utterance(speech.repeat(4))) == "limit"
    assert code([AudioChunk(16000, 2, 1, bytes(200_000)).event()]) == "limit"
    assert code([AudioChunk(16000, 9, 1, bytes(90)).event()]) == "parameter"
    assert code([AudioChunk(rate, 2, 1, bytes(90)).event() for rate in (8000, 16000)]) == "protocol"
    assert code(utterance(speech)[:5]) == "idle"
    with ExitStack() as held:
        first, _ = (held.enter_context(socket.create_connection(("127.0.0.1", front.wyoming_port))) for _ in "12")
        eventually(lambda: front.metric("evenvoice_streams") == 2)
        assert ask_wyoming(front, [])[0].data["code"] == "busy"
        first.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert "no Wyoming event" in read_event(held.enter_context(first.makefile("rb"))).data["text"]
    eventually(lambda: not front.metric("evenvoice_streams"))
    assert front.metric('evenvoice_errors_total{kind="limit"}') == 2


@pytest.mark.parametrize(
    ("behave", "said"),
    [
        (lambda to: to.rfile.read(), "did not answer within"),
        (lambda to: None, "closed the connection"),
        (lambda to: to.wfile.write(b"HTTP/1.1 400 Bad Request\r\n"), "not a Wyoming transcript"),
        (lambda to: to.wfile.write(b'{"type": "transcript", "data_length": 99999999999}\n'), "not a Wyoming"),
        (lambda to: write_event(Event("transcript", {"text": 7}), to.wfile), "not a Wyoming transcript"),
        (lambda to: write_event(Error("It broke.").event(), to.wfile), "failed: It broke"),
    ],
)
def test_a_failing_upstream_gives_a_clear_error(front, mock, speech, behave, said):
    mock.behave = behave
    assert said in Error.from_event(ask_wyoming(front, utterance(speech[:24000]))[0]).text


def test_several_workers_share_the_port_and_let_an_utterance_finish_when_they_stop(mock, speech, tmp_path):
    with with_wyoming(tmp_path, "--upstream", mock.url, "--workers", 2) as own:
        eventually(lambda: own.log.count('"ready"') == 2, 120)
        for _ in range(24):
            ask_wyoming(own, [Ping().event()])
        eventually(lambda: own.log.count('"wyoming"') == 24)
        assert len({json.loads(line)["pid"] for line in own.log.splitlines() if '"wyoming"' in line}) == 2

        def stop():
            eventually(lambda: own.metric("evenvoice_streams") == 2)
            own.process.send_signal(signal.SIGTERM)
            assert read_event(idle).data["code"] == "unavailable"

        events = utterance(speech)
        with socket.create_connection(("127.0.0.1", own.wyoming_port)) as other, other.makefile("rb") as idle:
            assert ask_wyoming(own, [*events[:9], stop, *events[9:]])[0].data["text"] == "hello"
        assert sum(len(event.payload or b"") for event in mock.events) == speech.nbytes
        assert own.process.wait(30) == 0
    assert not listening(own.wyoming_port)


def test_a_port_that_is_taken_and_a_url_without_one_stop_the_start(front):
    assert "--wyoming-port" in run("serve", "--port", 0, "--wyoming-port", front.wyoming_port).stderr
    assert "tcp://HOST:PORT" in run("transcribe", SAMPLE, "--upstream", "tcp://127.0.0.1").stderr


@pytest.fixture(scope="module")
def endpointing(mock, tmp_path_factory):
    flags = ["--upstream", mock.url, "--wyoming-endpointing", "--no-withhold"]
    with with_wyoming(tmp_path_factory.mktemp("endpointing"), *flags) as own:
        yield own


def seconds_sent(mock):
    return sum(len(event.payload or b"") for event in mock.events) / 32000


def test_info_says_who_ends_the_turn_and_is_not_logged(front, endpointing):
    for service, external in (front, True), (endpointing, False):
        program = Info.from_event(ask_wyoming(service, [Describe().event()])[0]).asr[0]
        assert program.requires_external_vad == external
        assert program.prefers_auto_gain_enabled and not program.prefers_noise_reduction_enabled
    ask_wyoming(endpointing, [Ping().event()])
    eventually(lambda: '"path": "wyoming"' in endpointing.log)
    assert endpointing.log.count('"path": "wyoming"') == 1


@pytest.mark.parametrize(("rate", "channels"), [(16000, 1), (48000, 2)])
def test_it_answers_once_when_the_talker_stops_and_then_takes_another_turn(endpointing, mock, speech, rate, channels):
    said = soxr.resample(np.pad(speech[:32000], (0, 80000)), 16000, rate)
    events = utterance(np.column_stack([said] * channels), rate)
    answers = ask_wyoming(endpointing, [*events, Ping().event(), *events[:-1]], 7)
    turn = ["voice-started", "voice-stopped", "transcript"]
    assert [answer.type for answer in answers] == [*turn, "pong", *turn]
    assert 300 < answers[0].data["timestamp"] < 700 and 1700 < answers[1].data["timestamp"] < 2200
    assert 2.3 < seconds_sent(mock) / 2 < 3.2


@pytest.mark.parametrize(("sensitivity", "wait"), [("aggressive", 0.25), ("default", 0.7), ("relaxed", 1.25), (7, 0.7)])
def test_the_wait_follows_the_clients_sensitivity(endpointing, mock, speech, sensitivity, wait):
    said = np.pad(speech[:32000], (0, 80000))
    _, stopped, _ = ask_wyoming(endpointing, utterance(said, vad_sensitivity=sensitivity), 3)
    assert seconds_sent(mock) - stopped.data["timestamp"] / 1000 == pytest.approx(wait + 0.09, abs=0.05)


def test_the_operator_sets_the_usual_wait_and_an_array_is_still_found(mock, tmp_path):
    said = np.pad(soundfile.read(SAMPLE.parent / "samples/array.flac", dtype="int16")[0], ((0, 64000), (0, 0)))
    with with_wyoming(tmp_path, "--upstream", mock.url, "--wyoming-endpointing", "--silence", 2) as own:
        _, stopped, answer = ask_wyoming(own, utterance(said), 3)
    assert seconds_sent(mock) - stopped.data["timestamp"] / 1000 == pytest.approx(2.1, abs=0.1)
    assert answer.data["channels"]["layout"] == "MMMM"
    with pytest.raises(ConfigError, match="seconds up to 10"):
        Settings(silence=500)


def test_a_turn_in_which_nobody_speaks_still_ends(endpointing, mock):
    assert Transcript.is_type(ask_wyoming(endpointing, utterance(np.zeros(20 * 16000, np.int16))[:-1])[0].type)
    assert seconds_sent(mock) == pytest.approx(15, abs=0.3)


def test_a_television_does_not_hold_the_turn_open(endpointing, mock, corpora):
    waits = []
    for index in range(5):
        x, end = assistant.command(index, turns.talkers()[index][:40000], -12)
        mock.events = []
        ask_wyoming(endpointing, utterance(x)[:-1], 3)
        waits.append(seconds_sent(mock) - end)
    assert 0.3 < np.median(waits) < 1.5

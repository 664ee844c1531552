"""OpenAI's Realtime socket, before an upstream that notes what it is sent. The SDK's types check every event."""

import json
import signal
import time
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st
from openai.types.realtime import RealtimeServerEvent
from pydantic import TypeAdapter
from websockets.exceptions import InvalidStatus

from benchmarks.signals import encoded
from browsers import chromium
from clients import EOF, append, update
from support import SAMPLE, Server, Transcript, decibels, eventually, pieces

EVENTS = TypeAdapter(RealtimeServerEvent)
TURN = ["speech_started", "speech_stopped", "committed"]
COMMIT, CLEAR = ({"type": f"input_audio_buffer.{kind}"} for kind in ("commit", "clear"))
KEY = "sesame"


@pytest.fixture(autouse=True)
def _numbered_answers(fresh_mock):
    fresh_mock.behave = lambda call: (200, {"text": f"number {len(fresh_mock.calls)}"})


@pytest.fixture(scope="module")
def front(mock, tmp_path_factory):
    with Server(tmp_path_factory.mktemp("front"), "--upstream", mock.url) as running:
        yield running
        assert "number" not in running.log


@pytest.fixture(scope="module")
def turn(speech):
    """At 24 kHz: four seconds, with speech from 1 to 2.86."""
    x = np.pad(speech[7200:37000], (16000, 18200)) + np.random.default_rng(0).normal(0, 30, 64000)
    return soxr.resample(x.astype(np.int16), 16000, 24000)


class Client:
    def __init__(self, socket):
        self.socket, self.events = socket, []
        self.until("session.created")

    def send(self, *events):
        for event in events:
            self.socket.send(json.dumps(event) if isinstance(event, dict) else event)

    def speak(self, samples, size=4800):
        self.send(*map(append, pieces(bytes(samples), size)))

    def until(self, ending, count=1):
        """Read until so many events of that kind have come in all, and return them."""
        while len(self.of(ending)) < count:
            self.events.append(json.loads(self.socket.recv(30)))
            EVENTS.validate_python(self.events[-1], strict=True)
        return self.of(ending)

    def settle(self):
        """Wait until all that was sent has been read."""
        self.send(update())
        return self.until("session.updated", len(self.of("session.updated")) + 1)[-1]["session"]["audio"]["input"]

    def of(self, ending):
        return [event for event in self.events if event["type"].endswith(ending)]

    def kinds(self, family):
        return [event["type"].rpartition(".")[2] for event in self.events if event["type"].startswith(family)]


@contextmanager
def connected(server, query="intent=transcription", **input):
    with server.connect(query, "/v1/realtime", max_queue=None) as socket:
        client = Client(socket)
        if input:
            client.send(update(**input))
            client.until("session.updated")
        yield client


def test_turns_come_in_order_on_the_audios_clock_however_it_is_sent(front, mock, turn):
    times = []
    for size in (960, 4801, 10**7):
        mock.calls.clear()
        with connected(front) as client:
            client.speak(np.tile(turn, 3), size)
            done = client.until("completed", 3)
        assert client.kinds("input_audio_buffer") == TURN * 3 and not client.of("error")
        ids = [event["item_id"] for event in done]
        for kind in [*TURN, "delta"]:
            assert [event["item_id"] for event in client.of(kind)] == ids
        assert [event["previous_item_id"] for event in client.of("committed")] == [None, *ids[:2]]
        assert [event["transcript"] for event in done] == [event["delta"] for event in client.of("delta")]
        assert [event["transcript"] for event in done] == ["number 1", "number 2", "number 3"]
        starts = [event["audio_start_ms"] for event in client.of("started")]
        ends = [event["audio_end_ms"] for event in client.of("stopped")]
        lengths = np.subtract(ends, starts) / 1000
        np.testing.assert_allclose([len(call["file"]) / 16000 for call in mock.calls], lengths, atol=0.001)
        np.testing.assert_allclose([event["usage"]["seconds"] for event in done], lengths, atol=0.001)
        times.append([starts, ends])
    assert times[0] == times[1] == times[2]
    np.testing.assert_allclose(times[0], np.add([[700], [3360]], [0, 4000, 8000]), atol=120)
    assert len({event["event_id"] for event in client.events}) == len(client.events)


@pytest.mark.parametrize(("kind", "subtype"), [("audio/pcmu", "ULAW"), ("audio/pcma", "ALAW")])
def test_the_format_can_change_to_g711_in_mid_session(front, mock, turn, kind, subtype):
    narrow = encoded(soxr.resample(turn, 24000, 8000), 8000, "RAW", subtype=subtype)
    with connected(front, "noise=none") as client:
        client.speak(turn)
        client.send(update(format={"type": kind}))
        client.speak(narrow, 160)
        client.until("completed", 2)
    first, second = (event["audio_start_ms"] for event in client.of("started"))
    assert second - first == pytest.approx(4000, abs=60)
    sent, said = mock.calls[1]["file"], soxr.resample(soxr.resample(turn, 24000, 8000), 8000, 16000)
    said = said[16 * (second - 4000) :][: len(sent)]
    assert decibels(sent - said) < decibels(said) - 25


@pytest.mark.parametrize(
    ("detection", "start", "end"),
    [
        ({"type": "server_vad", "prefix_padding_ms": 800, "silence_duration_ms": 200}, 200, 3060),
        ({"silence_duration_ms": 1000, "create_response": False}, 700, 3860),
        ({"type": "semantic_vad", "eagerness": "high"}, 700, 3260),
        ({"type": "semantic_vad"}, 700, 3660),
        ({"type": "semantic_vad", "eagerness": "low"}, 700, 4460),
    ],
)
def test_the_detection_follows_its_settings(front, turn, detection, start, end):
    with connected(front, turn_detection=detection, noise_reduction={"type": "far_field"}) as client:
        client.speak(np.concatenate([turn, turn[-24000:]]))
        assert client.until("stopped")[0]["audio_end_ms"] == pytest.approx(end, abs=120)
    assert client.of("started")[0]["audio_start_ms"] == pytest.approx(start, abs=60)


def test_a_field_that_is_left_out_keeps_its_value_and_null_turns_one_off(front, mock, turn):
    with connected(front, turn_detection={"type": "server_vad", "threshold": 1}) as client:
        client.send(update(turn_detection={"type": "server_vad", "silence_duration_ms": 300}))
        client.speak(turn)
        client.until("session.updated", 2)
        wanted = {"type": "server_vad", "threshold": 1, "prefix_padding_ms": 300, "silence_duration_ms": 300}
        assert client.settle()["turn_detection"] == wanted and not client.of("started")
        client.send({"type": "session.update", "session": client.events[0]["session"]}, update(transcription=None))
        client.speak(turn)
        client.until("committed")
        client.send(update(transcription={"language": "de"}), COMMIT)
        client.until("completed")
    assert [call["language"] for call in mock.calls] in ([], [["de"]]) and len(client.of("committed")) == 2
    assert client.of("completed")[0]["item_id"] == client.of("committed")[1]["item_id"]


def test_a_client_that_commits_gets_all_of_its_audio_and_none_that_it_cleared(front, mock, turn):
    with connected(front, "noise=none", turn_detection=None) as client:
        client.send(append(b"\1"), COMMIT)
        client.speak(turn)
        client.send(append(b"\1"), CLEAR)
        client.speak(np.tile(turn, 2)[:-30000])
        client.send(update(transcription={"model": "org/large", "language": "de", "prompt": "Ada"}), COMMIT, COMMIT)
        done = client.until("completed", 3)
        client.send(update(turn_detection={"type": "server_vad"}))
        client.speak(turn)
        assert client.until("started")[0]["audio_start_ms"] == pytest.approx(10750 + 700, abs=60)
        client.until("completed", 4)
    assert [event["transcript"] for event in done] == ["", "number 1", ""]
    assert client.kinds("input_audio_buffer") == ["committed", "cleared", "committed", "committed", *TURN]
    call, said = mock.calls[0], soxr.resample(np.tile(turn, 2)[:-30000], 24000, 16000)
    assert (call["model"], call["language"], call["prompt"]) == (["org/large"], ["de"], ["Ada"])
    assert decibels(call["file"] - said) < decibels(said) - 30


def test_a_commit_or_a_clear_within_a_turn_and_a_commit_of_speech_that_was_not_detected(front, mock, turn):
    with connected(front) as client:
        client.speak(turn[:48000])
        client.send(COMMIT)
        client.speak(turn[:48000])
        client.send(CLEAR, update(turn_detection={"threshold": 1}))
        client.speak(turn)
        client.send(COMMIT)
        done = client.until("completed", 2)
    assert client.kinds("input_audio_buffer") == [*TURN, "speech_started", "cleared", "committed"]
    assert done[0]["item_id"] == client.of("started")[0]["item_id"]
    np.testing.assert_allclose([len(call["file"]) / 16000 for call in mock.calls], [1.3, 4], atol=0.06)


def test_detection_that_is_turned_off_within_a_turn_loses_nothing(front, mock, turn):
    with connected(front) as client:
        client.speak(turn[:48000])
        client.send(update(turn_detection=None))
        client.speak(turn[48000:])
        client.send(COMMIT)
        (done,) = client.until("completed")
    started = client.of("started")[0]
    assert done["item_id"] == started["item_id"]
    assert [len(call["file"]) / 16 for call in mock.calls] == [4000 - started["audio_start_ms"]]


@pytest.mark.parametrize("model", ["gpt-live-transcribe", "gpt-realtime-whisper"])
def test_the_models_that_have_no_detection_at_openai_have_none_here(front, mock, turn, model):
    with connected(front, transcription={"model": model, "languages": ["de"], "keywords": ["Ada", "Ben"]}) as client:
        client.speak(turn)
        client.send(COMMIT)
        client.until("completed")
    assert client.kinds("input_audio_buffer") == ["committed"]
    assert (mock.calls[0]["language"], mock.calls[0]["prompt"]) == (["de"], ["Ada, Ben"])
    with connected(front, f"model={model}") as client:
        assert client.settle()["turn_detection"] is None


def test_audio_is_read_and_pings_are_answered_while_the_recognizer_works(front, mock, turn):
    mock.behave = lambda call: mock.go.wait(30) and (200, {"text": "late"})
    with connected(front) as client:
        client.speak(np.tile(turn, 5))
        client.until("committed", 5)
        assert client.socket.ping().wait(5) and not client.of("completed")
        mock.go.set()
        assert len(client.until("completed", 5)) == 5


@pytest.mark.parametrize("path", ["/v1/stream", "/vosk"])
def test_so_they_are_on_the_other_sockets(front, mock, turn, path):
    mock.behave = lambda call: mock.go.wait(30) and (200, {"text": "late"})
    before, audio = front.metric("evenvoice_audio_seconds_total"), pieces(np.tile(turn, 3).tobytes(), 4800)
    with front.connect("sample_rate=24000" + "&output=text" * (path != "/vosk"), path, max_queue=None) as socket:
        for message in audio:
            socket.send(message)
        eventually(lambda: front.metric("evenvoice_audio_seconds_total") > before + 11.99)
        eventually(lambda: mock.calls)  # The reading may have outrun the first request.
        socket.send(EOF if path == "/vosk" else '{"type": "end"}')
        assert socket.ping().wait(5) and len(mock.calls) == 1
        mock.go.set()
        heard = Transcript(socket)
    assert [each["text"] for each in heard.messages if each.get("text")] == ["late"] * 3
    if path == "/vosk":
        assert len(heard.messages) == len(audio) + 1
    else:
        kinds = [each["type"] for each in heard.messages if each["type"] not in ("ready", "status")]
        assert kinds == ["speech_started", "speech_stopped"] * 3 + ["final"] * 4 + ["done"]


def test_reading_stops_two_minutes_ahead_of_the_recognizer(front, mock, turn):
    mock.behave = lambda call: mock.go.wait(30) and (200, {"text": "late"})
    before = front.metric("evenvoice_audio_seconds_total")
    with connected(front, turn_detection=None) as client:
        client.send(append(turn.tobytes()), COMMIT, append(np.tile(turn, 50).tobytes()), COMMIT)
        eventually(lambda: front.metric("evenvoice_audio_seconds_total") > before + 120)
        time.sleep(0.5)
        assert front.metric("evenvoice_audio_seconds_total") < before + 130
        mock.go.set()
        assert client.until("completed", 2)[1]["usage"]["seconds"] == 200


def test_a_failed_recognition_is_that_items_alone(front, mock, turn):
    answers = iter([(500, b"Out of memory"), (429, {"error": {"message": "Slow down", "code": "rate_limit_exceeded"}})])
    mock.behave = lambda call: next(answers, (200, {"text": "fine", "languages": [{"code": "en"}]}))
    before = front.metric('evenvoice_errors_total{kind="recognizer"}')
    with connected(front) as client:
        client.speak(np.tile(turn, 3))
        (done,) = client.until("completed")
    failed = client.of("failed")
    assert [event["error"]["code"] for event in failed] == ["recognizer", "rate_limit_exceeded"]
    assert [event["item_id"] for event in [*failed, done]] == [event["item_id"] for event in client.of("committed")]
    assert done["languages"] == [{"code": "en"}] and not client.of("error")
    assert front.metric('evenvoice_errors_total{kind="recognizer"}') == before + 1


MISTAKES = [
    ("{", "JSON object"),
    (b"\0\0", "input_audio_buffer.append"),
    ({"type": "input_audio_buffer.comit"}, "Did you mean input_audio_buffer.commit"),
    ({"type": "response.create"}, "takes no event"),
    ({"type": ["a"]}, "takes no event"),
    ({"type": "x" * 300_000}, "256 kB"),
    ({"type": "input_audio_buffer.append"}, "base64"),
    ({"type": "input_audio_buffer.append", "audio": "not base64!"}, "base64"),
    (append(SAMPLE.read_bytes()), "FLAC"),
    ({"type": "session.update"}, "needs the object session"),
    ({"type": "session.update", "session": {"type": "realtime"}}, "holds no conversation"),
    ({"type": "session.update", "session": {"input_audio_format": "g711_ulaw"}}, "no setting session.input_audio"),
    ('{"type": "session.update", "session": ' + '{"a": ' * 700 + "1" + "}" * 701, "nested too deeply"),
    (update(transcription={"prompt": "a" * 9000}), "at most 8000"),
    (update(transcription={"prompt": "\ud800"}), "prompt cannot be"),
    (update(format={"type": "audio/opus"}), "session.audio.input.format.type cannot be 'audio/opus'"),
    (update(turn_detection={"threshold": 2}), "session.audio.input.turn_detection.threshold cannot be 2"),
    (update(turn_detection={"type": "mine"}), "semantic_vad"),
    (update(turn_detection={"silence_duration_ms": -1}, format={"type": "audio/pcmu"}), "silence_duration_ms"),
]


def test_a_clients_mistake_is_named_and_changes_nothing(front, turn):
    with connected(front) as client:
        for count, (mistake, said) in enumerate(MISTAKES, 1):
            client.send(mistake | {"event_id": "mine"} if isinstance(mistake, dict) else mistake)
            error = client.until("error", count)[-1]["error"]
            assert said in error["message"] and error["type"] == "invalid_request_error"
        assert (error["event_id"], error["param"]) == ("mine", "session.audio.input.turn_detection.silence_duration_ms")
        client.speak(turn)
        assert client.until("completed")[0]["transcript"] == "number 1"
    assert client.of("started")[0]["audio_start_ms"] == pytest.approx(700, abs=60)


NAMES = st.sampled_from(
    [
        "type",
        "audio",
        "input",
        "format",
        "rate",
        "transcription",
        "model",
        "languages",
        "keywords",
        "turn_detection",
        "threshold",
        "eagerness",
        "noise_reduction",
        "include",
        "server_vad",
        "semantic_vad",
        "audio/pcmu",
        "gpt-live-transcribe",
    ]
)
VALUES = st.recursive(
    st.none() | st.integers(0, 9000) | st.floats() | NAMES | st.just("\ud800"),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(NAMES, inner, max_size=3),
    max_leaves=6,
)
ANY_EVENT = st.one_of(
    st.sampled_from([COMMIT, CLEAR]),
    st.binary(max_size=900).map(append),
    VALUES.map(lambda session: {"type": "session.update", "session": session}),
    st.dictionaries(NAMES, VALUES, max_size=2).map(lambda input: update(**input)),
)


@given(st.lists(ANY_EVENT, max_size=8))
def test_no_events_close_the_session(front, events):
    with front.connect("", "/v1/realtime", max_queue=None) as socket:
        for event in [*events, {"type": "last"}]:
            socket.send(json.dumps(event))
        while "'last'" not in socket.recv(30):
            pass


@pytest.mark.parametrize(
    ("query", "said"),
    [("focos=near", "Did you mean focus"), ("sample_rate=8000", "its format"), ("channel=3", "no channel 3")],
)
def test_a_wrong_query_closes_the_socket_with_its_cause(front, query, said):
    with front.connect(query, "/v1/realtime") as socket:
        heard = Transcript(socket)
    assert heard.code == 1008 and said in heard.messages[0]["error"]["message"]


def test_config_fields_in_the_query_set_the_processing(front, mock):
    x, rate = soundfile.read(SAMPLE.parent / "samples/echo.flac", dtype="int16")
    with connected(front, "layout=MR", format={"type": "audio/pcm", "rate": 24000}, turn_detection=None) as client:
        client.speak(soxr.resample(x, rate, 24000).tobytes())
        client.send(COMMIT)
        client.until("completed")
    assert client.of("committed")[0]["channels"]["layout"] == "MR"
    assert decibels(mock.calls[0]["file"]) < decibels(x[:, 0]) - 3


@pytest.fixture(scope="module")
def guarded(mock, tmp_path_factory):
    limits = ["--idle-timeout", 2, "--max-message-mb", 0.5, "--max-decoders", 2, "--allow-origins", "*"]
    folder = tmp_path_factory.mktemp("guarded")
    with Server(folder, "--upstream", mock.url, *limits, env={"EVENVOICE_API_KEY": KEY}) as own:
        own.http.headers["Authorization"] = f"Bearer {KEY}"
        yield own
        assert KEY not in own.log


def test_the_key_comes_as_a_header_or_a_subprotocol(guarded, tmp_path):
    for options in {}, {"subprotocols": ["realtime", "openai-insecure-api-key.wrong"]}:
        with pytest.raises(InvalidStatus) as refused:
            guarded.connect("", "/v1/realtime", **options).__enter__()
        assert refused.value.response.status_code == 401
        assert json.loads(refused.value.response.body)["error"]["code"] == "invalid_api_key"
    with guarded.connect("", "/v1/realtime", additional_headers={"Authorization": f"Bearer {KEY}"}) as socket:
        Client(socket)
    with chromium(tmp_path, SAMPLE) as driver:
        driver.get(f"{guarded.url}/healthz")
        answer = driver.execute_async_script(
            """const [url, key, done] = arguments;
            const socket = new WebSocket(url, ["realtime", `openai-insecure-api-key.${key}`]);
            socket.onmessage = ({ data }) => done([socket.protocol, JSON.parse(data).type]);
            socket.onerror = () => done("refused");""",
            f"{guarded.ws_url}/v1/realtime?intent=transcription",
            KEY,
        )
    assert answer == ["realtime", "session.created"]


def test_the_limits_and_the_metrics_hold(guarded, mock, turn):
    query = f"api_key={KEY}"
    eventually(lambda: not guarded.metric("evenvoice_streams"))
    with connected(guarded, query) as first, connected(guarded, query) as second:
        assert guarded.metric("evenvoice_streams") == guarded.metric("evenvoice_recognitions") == 2
        with guarded.connect(query, "/v1/realtime") as third:
            refused = Transcript(third)
        assert (refused.code, refused.messages[0]["error"]["code"]) == (1013, "busy")
        first.send(append(bytes(500_000)))
        assert Transcript(first.socket).code == 1009
        mock.behave = lambda call: time.sleep(3) or (200, {"text": "slow"})  # A client that waits is not idle.
        second.speak(np.concatenate([turn, turn[:48000]]))
        second.until("completed")
        second.settle()
        mock.behave = lambda call: (200, {"text": "cut short"})
        idle = Transcript(second.socket)
    assert (idle.code, "Nothing came for 2 s" in idle.reason) == (1008, True)
    assert idle.messages[-1]["transcript"] == "cut short"
    assert guarded.metric('evenvoice_requests_total{route="/v1/realtime"}') >= 3
    assert guarded.metric('evenvoice_latency_seconds_count{route="/v1/realtime"}') >= 60
    eventually(lambda: '"audio_seconds": 6.0' in guarded.log)


def test_a_stop_gives_each_open_turn_its_words(mock, turn, tmp_path):
    with Server(tmp_path, "--upstream", mock.url) as own:
        with connected(own) as detected, connected(own, turn_detection=None) as committing, connected(own) as quiet:
            for client in detected, committing:
                client.speak(turn[:48000])
                client.settle()
            own.process.send_signal(signal.SIGTERM)
            heard = [Transcript(client.socket) for client in (detected, committing, quiet)]
        assert own.process.wait(30) == 0
    assert [each.code for each in heard] == [1012] * 3 and not heard[2].messages
    assert {each.messages[-1]["transcript"][:6] for each in heard[:2]} == {"number"}


def test_items_that_outlast_a_stop_are_failed(mock, turn, tmp_path):
    mock.behave = lambda call: (len(mock.calls) == 1 or mock.go.wait(30)) and (200, {"text": "first"})
    with Server(tmp_path, "--upstream", mock.url, "--drain-timeout", 2) as own, connected(own) as client:
        client.speak(np.tile(turn, 3))
        ids = [event["item_id"] for event in client.until("committed", 3)]
        own.process.send_signal(signal.SIGTERM)
        assert [event["item_id"] for event in client.until("failed", 2)] == ids[1:]
        assert Transcript(client.socket).code == 1012 and len(client.of("completed")) == 1

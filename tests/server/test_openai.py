"""OpenAI's API both ways, with an upstream that notes what it is sent and misbehaves when told to."""

import io
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from email.parser import BytesParser
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import openai
import pytest
import soundfile

from clients import ask_vosk, ask_wyoming, sdk, utterance, with_wyoming
from evenvoice.engine.samples import to_int16
from support import SAMPLE, Server, command, converse, encoded, eventually, free_port, pieces, process

KEY = "sk-the-operators"
ANSWER = {
    "text": " Hi <b> --> you.",
    "language": "english",
    "usage": {"type": "duration", "seconds": 4},
    "segments": [{"start": 0.5, "end": 99, "text": " Hi <b> -->\n\nyou.", "avg_logprob": -0.25}],
    "words": [{"word": "Hi", "start": 0.5, "end": 0.75}],
}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.reply(200, {"data": [{"id": "org/large"}]})

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        call = {"path": self.path, "key": self.headers["Authorization"]}
        for part in (
            BytesParser().parsebytes(f"Content-Type: {self.headers['Content-Type']}\n\n".encode() + body).get_payload()
        ):
            name, data = part.get_param("name", header="Content-Disposition"), part.get_payload(decode=True)
            if name == "file":
                call[name] = soundfile.read(io.BytesIO(data), dtype="int16")[0]
            else:
                call.setdefault(name, []).append(data.decode())
        self.server.calls.append(call)
        if answer := self.server.behave(call):
            self.reply(*answer)

    def reply(self, status, body):
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Content-Length", len(data))
            self.end_headers()
            self.wfile.write(data)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def mock():
    ThreadingHTTPServer.request_queue_size = 64
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.url = f"http://127.0.0.1:{running.server_port}/v1"
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield running
        running.shutdown()


@pytest.fixture(autouse=True)
def _afresh(mock):
    mock.calls, mock.behave, mock.go = [], lambda call: (200, ANSWER), threading.Event()
    yield
    mock.go.set()


@pytest.fixture(scope="module")
def front(mock, tmp_path_factory):
    flags, env = ["--upstream", mock.url, "--max-uploads", 3], {"EVENVOICE_UPSTREAM_API_KEY": KEY + "\n"}
    with with_wyoming(tmp_path_factory.mktemp("front"), *flags, env=env) as running:
        yield running
        assert KEY not in running.log + running.http.get("/v1/info").text
        assert "Hi" not in running.log


def create(server, file=SAMPLE, key="the-clients", **fields):
    return sdk(server, key).audio.transcriptions.create(file=file, **{"model": "org/large", **fields})


def test_a_key_in_the_url_is_hidden_however_it_is_echoed_and_an_empty_field_is_no_field(mock, tmp_path):
    mock.behave = lambda call: (404, {"error": {"message": f"Invalid URL ({call['path']}) for {call['key']}"}})
    url = mock.url.replace("//", "//a-token@") + "?key=abc+DEF123%3D"
    with Server(tmp_path, "--upstream", url, "--upstream-model", "ours") as own:
        said = own.http.post("/v1/audio/transcriptions", files={"file": SAMPLE.read_bytes()}, data={"model": ""}).text
        assert "Invalid URL" in said and mock.calls[0]["model"] == ["ours"]
        assert not any(secret in said + own.log for secret in ("DEF123", mock.calls[0]["key"].split()[1]))


def test_a_vosk_client_that_fails_still_gets_its_words(front, speech):
    last = converse(front, [encoded(speech[:48000]), "{}"], "", end=False, path="/vosk").messages[-1]
    assert (last["text"], "must be config" in last["error"]) == (ANSWER["text"].strip(), True)


def test_the_upstream_gets_the_clients_fields_the_operators_key_and_the_neural_audio(front, mock, speech):
    fields = {"language": "de", "prompt": 'Grüße, "du"\r\n--', "temperature": 0.2, "response_format": "verbose_json"}
    more = {"timestamp_granularities": ["segment", "word"], "extra_body": {"hotwords": "evenvoice"}}
    answer = create(front, **fields, **more, extra_query={"prime": False})
    (call,) = mock.calls
    np.testing.assert_array_equal(call.pop("file"), to_int16(process(speech, audio=True, target="neural").audio))
    assert call == {
        **{name: [str(value)] for name, value in fields.items()},
        "model": ["org/large"],
        "timestamp_granularities[]": ["segment", "word"],
        "hotwords": ["evenvoice"],
        "path": "/v1/audio/transcriptions",
        "key": f"Bearer {KEY}",
    }
    assert (answer.usage.seconds, answer.segments[0].avg_logprob, answer.words[0].end) == (4, -0.25, 0.75)
    assert answer.segments[0].end == answer.duration == round(len(speech) / 16000, 3)
    assert sdk(front).models.retrieve("org/large").id == "org/large"


def test_each_format(front, mock, speech):
    end = f"{len(speech) / 16000:06.3f}"
    assert create(front).text == "Hi <b> --> you."
    assert create(front, response_format="text") == "Hi <b> --> you.\n"
    assert (
        create(front, response_format="srt")
        == f"1\n00:00:00,500 --> 00:00:{end.replace('.', ',')}\nHi <b> - -> you.\n\n"
    )
    assert (
        create(front, response_format="vtt") == f"WEBVTT\n\n00:00:00.500 --> 00:00:{end}\nHi &lt;b&gt; - -&gt; you.\n\n"
    )
    assert create(front, response_format="diarized_json").segments[0].speaker == "A"
    delta, done = create(front, stream=True)
    assert delta.delta == done.text == "Hi <b> --> you."
    asked = ["json", "json", "verbose_json", "verbose_json", "diarized_json", "json"]
    assert [call["response_format"][0] for call in mock.calls] == asked
    assert not any("stream" in call for call in mock.calls)


def test_a_live_stream_is_cut_at_its_pauses_and_what_has_no_speech_is_not_sent(front, mock, speech):
    pause = np.tile(speech[:4000], 20)
    stream = np.concatenate([pause, speech, pause, speech, pause])
    first, second = ask_vosk(front, stream)
    whole = to_int16(process(stream, audio=True, target="neural").audio)
    for call, reply, start in zip(mock.calls, (first, second), (5, 10 + len(speech) / 16000), strict=True):
        at = round((reply["result"][0]["start"] - 0.5) * 16000)
        np.testing.assert_array_equal(call["file"], whole[at : at + len(call["file"])])
        assert abs(at / 16000 - start) < 0.6
        assert -0.6 < (len(call["file"]) - len(speech)) / 16000 < 1.6
    assert create(front, encoded(pause)).text == ""
    assert len(mock.calls) == 2


def test_other_protocols_clients_are_translated(front, mock, speech):
    plain = {"text": ANSWER["text"]}
    mock.behave = lambda call: (200, plain) if call["response_format"] == ["json"] else (400, {"error": "No times."})
    assert ask_vosk(front, speech, phrase_list=["hi", "you", "[unk]"]) == [{"text": "Hi <b> --> you."}]
    assert ask_wyoming(front, utterance(speech, language="pt-BR"))[0].data["text"] == "Hi <b> --> you."
    assert (mock.calls[0]["prompt"], mock.calls[-1]["language"]) == (["hi, you"], ["pt"])
    assert mock.calls[-1]["model"] == ["whisper-1"]


def test_many_calls_wait_for_the_upstream_at_once_and_one_that_is_given_up_ends(front, mock):
    mock.behave = lambda call: mock.go.wait(100) and (200, ANSWER)
    with ThreadPoolExecutor(12) as pool:
        answers = []
        for n in range(12):
            answers.append(pool.submit(create, front))
            eventually(lambda n=n: len(mock.calls) > n)
        with pytest.raises(httpx.ReadTimeout):
            front.http.post("/v1/transcribe", content=SAMPLE.read_bytes(), timeout=2)
        eventually(lambda: '"status": 499' in front.log, 15)
        assert front.metric("evenvoice_recognitions") == 12
        mock.go.set()
        assert all(answer.result().text for answer in answers)


@pytest.mark.parametrize(
    ("answer", "status", "said", "logged"),
    [
        ((200, b"<html>"), 503, "not an answer of OpenAI's API", "ValidationError"),
        ((200, {**ANSWER, "segments": [{"start": "NaN", "end": 1, "text": ""}]}), 503, "not an answer", "Validation"),
        (None, 503, "closed the connection", "RemoteProtocolError"),
        ((500, f"Out of memory for {KEY}".encode()), 503, "HTTP 500", "Out of memory"),
        ((401, {"error": {"message": f"Wrong key {KEY[:9]}"}}), 503, "refused the service's key", "HTTP 401"),
        ((404, {"detail": "Not Found"}), 503, "HTTP 404", "Not Found"),
        ((400, {"detail": {"error": {"message": f"No such model for {KEY}"}}}), 400, "No such model", "parameter"),
    ],
)
def test_an_upstreams_failure_is_explained_to_the_client_and_the_log(front, mock, answer, status, said, logged):
    mock.behave = lambda call: answer
    with pytest.raises(openai.APIStatusError, match=said) as caught:
        create(front)
    assert caught.value.status_code == status
    assert KEY[:9] not in caught.value.response.text
    eventually(lambda: any(caught.value.request_id in line and logged in line for line in front.log.splitlines()), 5)


def test_the_operators_choices_a_slow_upstream_and_the_errors_shape(mock, speech, tmp_path):
    flags = ["--upstream", mock.url.removesuffix("/v1"), "--target", "classic", "--upstream-timeout", 0.5]
    more = ["--upstream-model", "small", "--upstream-language", "fr", "--api-key", "sesame"]
    with Server(tmp_path, *flags, *more) as own:
        converse(own, pieces(speech.tobytes(), 3200), "sample_rate=16000&output=text&api_key=sesame")
        (call,) = mock.calls
        assert (call["model"], call["language"], call["key"]) == (["small"], ["fr"], None)
        assert call["file"].tobytes() in to_int16(process(speech, audio=True).audio).tobytes()

        mock.behave = lambda call: mock.go.wait(100) and None
        for kind, code, fields in [
            (openai.InternalServerError, "recognizer", {"file": encoded(speech[:24000])}),
            (openai.AuthenticationError, "invalid_api_key", {"key": "wrong"}),
            (openai.BadRequestError, "audio", {"file": b"not audio" * 9}),
            (openai.BadRequestError, "parameter", {"response_format": "docx"}),
        ]:
            with pytest.raises(kind) as caught:
                create(own, **{"key": "sesame", **fields})
            assert (caught.value.code, sorted(caught.value.body)) == (code, ["code", "message", "param", "type"])
        assert "TimeoutError" in own.log
        with pytest.raises(openai.NotFoundError, match="/docs lists"):
            sdk(own, "sesame").audio.translations.create(file=SAMPLE, model="whisper-1")


def test_evaluate_says_which_target_to_use(mock, speech, tmp_path):
    """This upstream hears all in the neural audio, less in the original, and least in the classic."""
    (tmp_path / "a.wav").write_bytes(encoded(speech))
    rows = (json.dumps({"path": "a.wav", "text": "Mister Smith paid twenty-five dollars"}) for _ in range(8))
    (tmp_path / "test.jsonl").write_text("\n".join(rows))
    neural = to_int16(process(speech, audio=True, target="neural").audio)
    texts = {neural.tobytes(): "'Mr. Smith paid $25.'", speech.tobytes(): "Mr. Smith paid $29."}
    mock.behave = lambda call: (200, {"text": texts.get(call["file"].tobytes(), "")})
    lines = command("evaluate", tmp_path / "test.jsonl", "--upstream", mock.url).stdout.decode().splitlines()
    assert " ".join(lines[3].split()[:4]) == "as recorded 40 20.0"
    assert "neural 0.0 (0.0 to 0.0) -20.0" in " ".join(lines[3].split())
    assert lines[-1] == "As recorded: use evenvoice with --target neural."
    done = command("evaluate", tmp_path / "test.jsonl", "--upstream", mock.url, "--target", "classic", "-j", 1)
    assert b"use the recognizer alone" in done.stdout


@pytest.mark.parametrize("scheme", ["http", "tcp", "ws"])
def test_a_command_says_why_an_upstream_cannot_be_reached(scheme):
    done = command("transcribe", SAMPLE, "--upstream", f"{scheme}://127.0.0.1:{free_port()}/?key=hush-hush")
    assert (done.returncode, "cannot be reached" in done.stderr, "ConnectionRefused" in done.stderr) == (1, True, True)
    assert "hush" not in done.stderr

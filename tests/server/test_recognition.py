"""Words, through every way in: PocketSphinx, an upstream server, and the conversations of Vosk's clients."""

import json
import os
import signal
import threading
import time
from contextlib import contextmanager, suppress

import av
import numpy as np
import psutil
import pytest
import soundfile
import soxr
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.server import serve

from benchmarks.signals import encoded
from clients import EOF, append, ask_vosk, in_turns, update
from evenvoice.engine.front.samples import to_pcm
from evenvoice.evaluation.scoring import word_errors
from evenvoice.io.corpora.listing import list_utterances
from evenvoice_client import Stream, Words
from in_process import run
from support import SAMPLE, Server, Transcript, command, converse, eventually, free_port, pieces, process

SAID = "this is a test of the front end one two three four five"
GRAMMAR = f"#JSGF V1.0; grammar g; public <g> = ({' | '.join([*SAID.split(), 'six', 'seven', 'yes', 'no'])})+;"


@pytest.fixture(scope="module")
def grammar(tmp_path_factory):
    (path := tmp_path_factory.mktemp("grammar") / "words.gram").write_text(GRAMMAR)
    return path


@pytest.fixture(scope="module")
def sphinx(grammar):
    with Server(grammar.parent, "--grammar", grammar) as running:
        yield running


@pytest.fixture(scope="module", params=["pocketsphinx", "upstream"])
def either(request, sphinx, tmp_path_factory):
    if request.param == "pocketsphinx":
        yield sphinx
    else:
        with Server(
            tmp_path_factory.mktemp("front"),
            "--upstream",
            f"{sphinx.ws_url}/vosk?noise=none&warp=none",
            "--target",
            "classic",
        ) as front:
            yield front


def right(text):
    return "front end one two three" in text


def test_the_command_rest_the_socket_and_the_client_hear_the_same(sphinx, grammar, speech):
    text = sphinx.http.post("/v1/transcribe", content=SAMPLE.read_bytes()).json()["text"]
    assert right(text)
    heard = converse(sphinx, pieces(speech.tobytes(), 3200), "sample_rate=16000&output=text")
    assert len(heard.of("partial")) > 3
    assert " ".join(final["text"] for final in heard.of("final")).split() == text.split()
    assert run("transcribe", SAMPLE, "--grammar", grammar).stdout.decode().split() == text.split()
    assert (
        command("--url", sphinx.url, "--file", SAMPLE, "--text", module="evenvoice_client").stdout.decode().split()
        == text.split()
    )


def test_transcribe_writes_each_format_whole_or_not_at_all(grammar, tmp_path):
    def written(name, *more):
        assert run("transcribe", SAMPLE, "--grammar", grammar, "-o", tmp_path / name, *more).stdout == b""
        return (tmp_path / name).read_text()

    text, answer = written("a.txt"), json.loads(written("a.JSON"))
    assert right(text) and answer["text"].split() == text.split() == [word["word"] for word in answer["words"]]
    assert 0.3 < answer["segments"][0]["start"] < answer["segments"][-1]["end"] < answer["duration"]
    for name in ("a.srt", "a.vtt"):
        written(name)
        with av.open(tmp_path / name) as cues:
            assert " ".join(bytes(packet).decode() for packet in cues.demux()).split() == text.split()
    assert ".srt" in run("transcribe", SAMPLE, "-o", tmp_path / "a.doc").stderr
    failed = run("transcribe", SAMPLE, "--upstream", f"ws://127.0.0.1:{free_port()}", "-o", tmp_path / "a.txt")
    assert failed.returncode == 1 and (tmp_path / "a.txt").read_text() == text and len(list(tmp_path.iterdir())) == 4


def test_a_pause_ends_an_utterance_with_no_flush(either, speech):
    pause = np.tile(speech[:4000], 8)
    with Stream(either.url, sample_rate=16000, output="text") as stream:
        stream.send(np.concatenate([speech, pause]))
        assert right(next(event.text for event in stream if isinstance(event, Words) and event.final))


def test_realtime_has_a_delta_for_each_utterance_that_the_recognizer_ends_itself(either, speech):
    audio = append(soxr.resample(np.concatenate([speech, np.tile(speech[:4000], 8)]), 16000, 24000).tobytes())
    with either.connect("", "/v1/realtime") as socket:
        for event in update(turn_detection=None), audio:
            socket.send(json.dumps(event))
        events = [json.loads(socket.recv(60)) for _ in range(3)]
        for event in audio, {"type": "input_audio_buffer.commit"}:
            socket.send(json.dumps(event))
        while "transcript" not in events[-1]:
            events.append(json.loads(socket.recv(60)))
    assert "front end" in events[2]["delta"] and events[-1]["transcript"].count("front end one two three") == 2
    assert "".join(event.get("delta", "") for event in events) == events[-1]["transcript"]


def test_a_realtime_commit_takes_speech_that_the_detection_passed_over(either, speech):
    audio = append(soxr.resample(speech, 16000, 24000).tobytes())
    events = [update(turn_detection={"threshold": 1}), audio, {"type": "input_audio_buffer.commit"}]
    with either.connect("", "/v1/realtime") as socket:
        for event in events:
            socket.send(json.dumps(event))
        assert right(next(event["transcript"] for event in map(json.loads, socket) if "transcript" in event))


def vosk(server, **options):
    return server.connect("", "/vosk", **options)


def spoken(replies):
    assert all(("partial" in reply) != ("text" in reply) for reply in replies)
    return " ".join(reply["text"] for reply in replies if reply.get("text"))


def test_the_stock_python_client(either, speech):
    """A config, then a reply awaited for each message. Its simplest form sends the WAV header too."""
    with vosk(either) as socket:
        socket.send('{ "config" : { "sample_rate" : 16000, "model" : "/etc" } }')
        replies = in_turns(socket, [b"", *pieces(encoded(speech), 8000), EOF])
        rest = Transcript(socket)
    assert right(spoken(replies))
    assert (rest.messages, rest.code) == ([], 1000)
    assert any(reply.get("partial") for reply in replies)
    words = [word for reply in replies for word in reply.get("result", [])]
    assert [word["word"] for word in words] == spoken(replies).split()
    assert len(speech) / 16000 - 1.5 < words[-1]["start"] < words[-1]["end"] <= len(speech) / 16000


def test_asterisk(either, speech):
    """The subprotocol ws, no config, 8 kHz in 3200 bytes, and a close straight after eof."""
    with vosk(either, subprotocols=["ws"]) as socket:
        assert socket.subprotocol == "ws"
        replies = in_turns(
            socket,
            pieces(
                to_pcm(soxr.resample(np.concatenate([speech, np.tile(speech[:4000], 8)]) / 32768, 16000, 8000)), 3200
            ),
        )
        socket.send(EOF)
    assert {"front", "end", "one"} <= set(spoken(replies).split())


@pytest.mark.parametrize("size", [48000, 10**7], ids=["streaming", "one message"])
def test_jigasi(either, speech, size):
    """A rate written as a float, no waiting, and `text` read from every reply that has no `partial`."""
    audio = pieces(to_pcm(soxr.resample(speech / 32768, 16000, 48000)), size)
    with vosk(either, max_queue=None) as socket:
        for message in ['{"config" : {"sample_rate" : 48000.0 }}', *audio, EOF]:
            socket.send(message)
        replies = Transcript(socket).messages
    assert len(replies) == len(audio) + 1
    assert right(spoken(replies))


def test_reset_phrase_lists_and_alternatives(either, speech):
    with vosk(either) as socket:
        socket.send(
            json.dumps(
                {"config": {"sample_rate": 16000, "phrase_list": ["two three", "Five", "[unk]"], "max_alternatives": 2}}
            )
        )
        replies = in_turns(socket, [speech.tobytes(), '{"reset" : 1}', speech.tobytes(), '{"eof":1}'])
    first, second = (replies[n]["alternatives"][0] for n in (1, 3))
    assert set(first["text"].split()) == set(second["text"].split()) == {"two", "three", "Five", "[unk]"}
    assert second["result"][0]["start"] > len(speech) / 16000 - 0.1


def test_a_phrases_words_come_in_any_order_and_unk_takes_the_rest(server, corpora):
    digits = "zero one two three four five six seven eight nine oh"
    spoken = [u for u in list_utterances(corpora / "an4-dev") if set(u.text.lower().split()) <= set(digits.split())][:6]
    errors, forced = 0, []
    for u in spoken:
        samples = soundfile.read(u.path, dtype="int16")[0]
        errors += word_errors(u.text, " ".join(r["text"] for r in ask_vosk(server, samples, phrase_list=[digits])))
        forced += [w for r in ask_vosk(server, samples, phrase_list=["yes", "no", "[unk]"]) for w in r["text"].split()]
    assert errors <= 0.15 * sum(len(u.text.split()) for u in spoken)
    assert forced.count("[unk]") >= 0.75 * len(forced) > 0


def test_a_socket_at_a_wrong_path_and_a_refused_origin_are_told_what_to_do(sphinx):
    lost = converse(sphinx, [b"audio"], "", end=False, path="/")
    assert "/vosk" in lost.reason and "/vosk" in lost.messages[0]["error"]
    for path in ("/realtime", "/vosk/", "/ws", "/page/main.js"):
        with pytest.raises(InvalidStatus) as refused:
            sphinx.connect("", path).__enter__()
        said = json.loads(refused.value.response.body)["error"]
        assert refused.value.response.status_code == 404
        assert all(part in said for part in (f"{path} was not found", "/vosk for", "/v1/stream"))
    for origin, advice in [("http://localhost:3000", "--allow-origins http://localhost:3000"), ("null", "as a file")]:
        with pytest.raises(InvalidStatus) as refused:
            vosk(sphinx, origin=origin).__enter__()
        assert advice in refused.value.response.body.decode()
        eventually(lambda advice=advice: advice in sphinx.log, 5)


def test_a_wrong_item_of_a_list_is_named_by_its_field(server):
    heard = converse(server, [{"config": {"phrase_list": ["yes", 7]}}], "", end=False, path="/vosk")
    assert heard.messages[0]["error"].startswith("phrase_list cannot be 7.")


@pytest.mark.parametrize("message", ['{"config": {"sample_rate": 5}}', '{"config": 3}', "{}", "eof"])
def test_a_vosk_clients_mistake_closes_with_a_reason(sphinx, message):
    heard = converse(sphinx, [message], "", end=False, path="/vosk")
    assert (heard.code, heard.messages[0]["text"], bool(heard.reason)) == (1008, "", True)


def decoders(server):
    return [child for child in psutil.Process(server.process.pid).children() if child.nice() > os.nice(0)]


def test_another_decoder_takes_over_from_a_dead_one_and_an_idle_one_stops(sphinx, grammar, speech, tmp_path):
    audio, query = pieces(speech.tobytes(), 3200), "sample_rate=16000&output=text"
    with Server(tmp_path, "--grammar", grammar, "--idle-timeout", 3) as own:
        with own.connect(query) as socket:
            for message in audio[: len(audio) // 2]:
                socket.send(message)
            eventually(lambda: len(json.loads(socket.recv(60)).get("text", "").split()) > 2)
            decoders(own)[0].kill()
            for message in [*audio[len(audio) // 2 :], '{"type": "end"}']:
                socket.send(message)
            heard = Transcript(socket)
        assert (heard.code, heard.of("final")) == (1000, converse(sphinx, audio, query).of("final"))
        assert "a decoder died" in own.log
        eventually(lambda: not decoders(own))


def test_decoding_has_its_own_limit_and_its_own_processes(grammar, speech, tmp_path):
    with Server(tmp_path, "--grammar", grammar, "--max-decoders", 1) as small:
        with small.connect("sample_rate=16000&output=text") as first:
            first.recv(60)
            (decoder,) = decoders(small)
            decoder.suspend()  # As slow as decoding can be.
            first.send(speech.tobytes())
            assert small.http.post("/v1/transcribe", content=SAMPLE.read_bytes()).status_code == 429
            np.testing.assert_array_equal(converse(small, [speech.tobytes()]).rows(), process(speech).features)
            assert small.metric("evenvoice_recognitions") == 1
            decoder.resume()
        eventually(lambda: small.metric("evenvoice_recognitions") == 0)
        with small.connect("sample_rate=16000&output=text") as second:
            second.recv(60)
            second.send(speech[:60000].tobytes())
            small.process.send_signal(signal.SIGTERM)
            assert Transcript(second).of("final")[-1]["text"]
        assert small.process.wait(30) == 0


def test_without_the_extra_each_way_says_what_to_install(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['pocketsphinx'] = None")
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}
    with Server(tmp_path, env=env) as bare:
        assert bare.http.get("/v1/info").json()["recognizer"] is None
        for said in (
            bare.http.post("/v1/transcribe", content=SAMPLE.read_bytes()).json()["error"],
            converse(bare, [], "output=text").reason,
            command("transcribe", SAMPLE, env=os.environ | env).stderr,
        ):
            assert "--recognizer" in said and "evenvoice[pocketsphinx]" in said


@contextmanager
def stock_like_server(port, heard, behave):
    """Like the stock server, it knows eof only by its exact text. `behave` may answer a message in its place."""

    def talk(socket):
        with suppress(ConnectionClosed):
            for message in socket:
                heard.append(message)
                if message == EOF:
                    return socket.send('{"text" : "all of it"}')
                if isinstance(message, bytes) and not behave(socket):
                    socket.send('{"partial" : "all"}')

    with serve(talk, "127.0.0.1", port) as upstream:
        threading.Thread(target=upstream.serve_forever, daemon=True).start()
        yield


@pytest.fixture(scope="module")
def front(tmp_path_factory):
    port = free_port()
    with Server(
        tmp_path_factory.mktemp("front"), "--upstream", f"ws://127.0.0.1:{port}/?secret", "--upstream-timeout", 1
    ) as running:
        running.upstream_port = port
        yield running


def test_the_upstream_gets_the_normalized_audio(front, speech):
    heard = []
    with stock_like_server(front.upstream_port, heard, lambda socket: False):
        answer = front.http.post("/v1/transcribe?prime=false", content=SAMPLE.read_bytes())
    assert answer.json()["text"] == "all of it"
    assert json.loads(heard[0]) == {"config": {"sample_rate": 16000}}
    assert b"".join(heard[1:-1]) == to_pcm(process(speech, audio=True, target="neural").audio)


def like_the_gpu_server(socket):
    """Its words came before eof, so it has none left for that."""
    socket.recv()
    for n, _ in enumerate(iter(socket.recv, EOF)):
        socket.send('{"text": "one two"}' if n == 3 else '{ "partial" : "" }')
    socket.send("")


def like_the_cpp_server(socket, reply):
    """It answers every message, config too, and closes only when one follows eof."""
    for message in iter(socket.recv, EOF):
        socket.send(b'{"partial": ""}' if isinstance(message, str) else reply)
    time.sleep(0.3)
    socket.send(b'{"text": "two"}')
    socket.recv()


@pytest.mark.parametrize(
    ("talk", "wanted"),
    [
        (like_the_gpu_server, {"one", "two"}),
        (
            lambda socket: like_the_cpp_server(socket, r'{"text": "\ud83d \ud83d\ude00"}'),
            {"\ufffd", "\U0001f600", "two"},
        ),
        (lambda socket: like_the_cpp_server(socket, '{"partial": "one"}'), {"two"}),
        (lambda socket: like_the_cpp_server(socket, '{"text": "one"}'), {"one", "two"}),
    ],
)
def test_vosks_other_servers(front, talk, wanted):
    with serve(talk, "127.0.0.1", front.upstream_port) as upstream:
        threading.Thread(target=upstream.serve_forever, daemon=True).start()
        heard = front.http.post("/v1/transcribe", content=SAMPLE.read_bytes()).json()["text"].split()
    assert (set(heard), heard[-1]) == (wanted, "two")


@pytest.mark.parametrize(
    ("behave", "said"),
    [
        (lambda socket: True, "did not answer within 1 s"),
        (lambda socket: socket.close(1011) or True, "closed the connection"),
        (lambda socket: socket.send("<html>") or True, "not a Vosk result"),
        (lambda socket: socket.send('{"text": "", "error": "It broke."}') or True, "failed: It broke"),
    ],
)
def test_a_failing_upstream_gives_a_clear_error_and_other_streams_go_on(front, speech, behave, said):
    with (
        stock_like_server(front.upstream_port, heard := [], behave),
        front.connect("sample_rate=16000&output=text") as doomed,
    ):
        doomed.send(speech[:16000].tobytes())
        eventually(lambda: len(heard) > 1)
        assert converse(front, [speech.tobytes()]).code == 1000
        failed = Transcript(doomed)
    assert (failed.code, said in failed.reason) == (1011, True)


def test_an_upstream_that_is_down_is_said_so_without_its_url(front):
    response = front.http.post("/v1/transcribe", content=SAMPLE.read_bytes())
    assert (response.status_code, "cannot be reached" in response.text) == (503, True)
    eventually(lambda: "ConnectionRefusedError" in front.log)
    assert "secret" not in response.text + front.log + front.http.get("/v1/info").text
    assert front.http.post("/v1/transcribe?upstream=ws://127.0.0.1:1").status_code == 400

"""OpenAI's API both ways, with an upstream that notes what it is sent and misbehaves when told to."""

import asyncio
import json
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib.util import find_spec
from typing import get_args

import httpx
import numpy as np
import openai
import pytest
from openai.types import AudioModel
from wyoming.info import Describe

from benchmarks.signals import encoded
from clients import ask_vosk, ask_wyoming, sdk, utterance, with_wyoming
from evenvoice import Config, Frames, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.errors import ConfigError, RecognizerError
from evenvoice.evaluation.trial import hear
from evenvoice.recognizers.base import RecognitionOptions, joined
from evenvoice.recognizers.languages import whisper_code
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.upstream import refusals
from evenvoice.recognizers.upstream.openai import OpenAiUpstream
from in_process import run
from openai_mock import ANSWER
from support import SAMPLE, Server, converse, decibels, eventually, free_port, lacking, pieces, process

KEY = "sk-the-operators"

pytestmark = pytest.mark.usefixtures("fresh_mock")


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


def test_very_quiet_speech_is_raised_for_the_upstream_unless_it_is_to_be_untouched(front, mock, speech):
    for gain, query in (1, ""), (0.01, ""), (0.01, "?noise=none"), (0.01, "?target=classic&cmn=false"):
        front.http.post(f"/v1/transcribe{query}", content=encoded(np.int16(gain * speech)))
    changes = [decibels(call["file"]) - decibels(speech) for call in mock.calls]
    assert abs(changes[0]) < 1 and -8 < changes[1] < 3 and max(changes[2:]) < -38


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
    # The sample's own noise. A plain loop of it would be an echo, which WPE would take out.
    pause = np.concatenate([np.roll(speech[:4000], by) for by in np.random.default_rng(0).integers(4000, size=20)])
    stream = np.concatenate([pause, speech, pause, speech, pause])
    first, second = ask_vosk(front, stream)
    whole = to_int16(process(stream, audio=True, target="neural").audio)
    for call, reply, start in zip(mock.calls, (first, second), (5, 10 + len(speech) / 16000), strict=True):
        at = round((reply["result"][0]["start"] - 0.5) * 16000)
        np.testing.assert_array_equal(call["file"], whole[at : at + len(call["file"])])
        assert -1.5 < at / 16000 - start < 0.6
        assert -0.6 < (len(call["file"]) - len(speech)) / 16000 < 1.6
    sent = sum(len(call["file"]) for call in mock.calls) / 16000
    assert first["withheld"] + second["withheld"] + sent == pytest.approx(
        at / 16000 + len(call["file"]) / 16000, abs=0.02
    )
    last = converse(front, [pause.tobytes()], "sample_rate=16000&output=text").of("final")[-1]
    assert (last["text"], last["withheld"], len(mock.calls)) == ("", 5, 2)
    eventually(lambda: '"withheld_seconds": 5.0' in front.log)


def test_a_recording_that_is_withheld_is_said_to_be_in_every_protocol(front, mock, rng):
    hiss, notice = rng.normal(0, 300, 48000).astype(np.int16), "3.0 s of audio seemed to hold no speech"
    answer = front.http.post("/v1/audio/transcriptions", files={"file": encoded(hiss)})
    assert notice in answer.headers["Evenvoice-Warnings"]
    rest = front.http.post("/v1/transcribe", content=encoded(hiss)).json()
    for said in (answer.json(), rest, ask_wyoming(front, utterance(hiss))[0].data):
        assert (said["text"], notice in said["warnings"][0]) == ("", True)
    assert not mock.calls
    eventually(lambda: sum(notice in line and '"warning"' in line for line in front.log.splitlines()) == 3)


def post(server, samples, **fields):
    return server.http.post("/v1/audio/transcriptions", files={"file": encoded(samples)}, data=fields)


@pytest.fixture(scope="module")
def apart(speech):
    """Two sentences with 25 s between them, and when the second starts."""
    return np.concatenate([speech, np.tile(speech[:4000], 100), speech]), len(speech) / 16000 + 25


def test_a_recording_goes_whole_and_its_answer_comes_back_as_it_was(front, mock, apart):
    words = [{"word": "In", "start": 31.0, "end": 31.25}, {"word": "1984"}, {"word": "too", "start": 32.0, "end": 32.5}]
    segment = {"start": 31.0, "end": 32.5, "text": "In 1984 too", "words": words}
    mock.behave = lambda call: (200, {"text": "In 1984 too", "segments": [segment], "logprobs": [{"token": "In"}]})
    answer = post(front, apart[0], response_format="verbose_json", **{"timestamp_granularities[]": "word"}).json()
    assert ([len(call["file"]) for call in mock.calls], mock.formats) == ([len(apart[0])], [b"fLaC"])
    assert (
        answer["words"]
        == answer["segments"][0]["words"]
        == [words[0], words[1] | {"start": 31.25, "end": 32}, words[2]]
    )
    assert (answer["logprobs"], "warnings" in answer) == ([{"token": "In"}], False)


@pytest.mark.parametrize("times", ["no segments", "segments without times", "refused", "words", "end to end"])
def test_subtitles_fit_the_speech_whatever_times_the_upstream_gives(front, mock, apart, speech, times):
    wanted = [0.3, len(speech) / 16000, apart[1] + 0.3, len(apart[0]) / 16000]
    answers = {
        "segments without times": {"segments": [{"text": "Hello."}]},
        "end to end": {"segments": [{"text": "Hello.", "start": a, "end": b} for a, b in [(0, 7), (7, wanted[3])]]},
        "words": {"words": [{"word": "Hello.", "start": wanted[n], "end": wanted[n + 1] - 0.1} for n in (0, 2)]},
    }
    mock.behave = lambda call: (
        (400, {"error": {"message": "response_format 'verbose_json' is not compatible with this model"}})
        if times == "refused" and call["response_format"] != ["json"]
        else (200, {"text": "Hello.", **answers.get(times, {})})
    )
    for _ in range(1 if times == "refused" else 2):
        mock.calls = []
        srt = post(front, apart[0], response_format="srt", model=times).text
        assert [float(f"{s}.{ms}") for s, ms in re.findall(r":(\d\d),(\d+)", srt)] == pytest.approx(wanted, abs=0.8)
    assert (len(mock.calls) == 1) == (times in ("words", "end to end"))
    paid = mock.calls[1:] if times == "refused" else mock.calls  # A server that ignores the wish is paid twice, once.
    assert sum(len(call["file"]) for call in paid) == len(apart[0])


def test_a_recording_that_is_too_large_is_cut_in_a_pause_and_the_answers_are_made_one(front, mock, speech):
    samples, half = np.concatenate([speech, np.tile(speech[:4000], 4), speech]), len(speech) / 16000
    segment = {"start": 1.0, "end": 2.0, "text": "你好。", "words": [{"word": "你好", "start": 1.0, "end": 2.0}]}
    answer = {
        "text": "你好。",
        "segments": [segment | {"speaker": "A"}, segment | {"speaker": "Ann"}],
        "usage": {"type": "tokens", "total_tokens": 7, "input_token_details": {"audio_tokens": 5}},
        "logprobs": [{"token": "你好"}],
    }
    mock.behave = lambda call: (413, b"<html>") if len(call["file"]) == len(samples) else (200, answer)
    got, (_, first, second) = post(front, samples, response_format="diarized_json", model="a").json(), mock.calls
    np.testing.assert_array_equal(np.append(first["file"], second["file"]), mock.calls[0]["file"])
    cut, last = len(first["file"]) / 16000, got["segments"][-1]
    assert half - 0.5 < cut < half + 1.3
    assert last["start"] == last["words"][0]["start"] == pytest.approx(cut + 1)
    assert (got["text"], got["logprobs"]) == ("你好。你好。", answer["logprobs"] * 2)
    assert got["usage"] == {"type": "tokens", "total_tokens": 14, "input_token_details": {"audio_tokens": 10}}
    assert [each["speaker"] for each in got["segments"]] == ["A", "Ann", "B", "Ann"]
    assert "several labels" in got["warnings"][0]

    mock.behave = lambda call: (413, b"<html>")
    refused = post(front, speech[:80000], model="a")
    assert (refused.status_code, "0.15 MB" in refused.text, "again" in refused.text) == (413, True, False)


def test_a_rate_limit_keeps_its_status_its_wait_and_its_code(front, mock, speech):
    mock.behave = lambda call: (429, {"error": {"message": "Slow down."}}, [("Retry-After", "17")])
    for answer in (post(front, speech), front.http.post("/v1/transcribe", content=encoded(speech))):
        assert (answer.status_code, answer.headers["Retry-After"], "Slow down" in answer.text) == (429, "17", True)
    assert converse(front, [speech.tobytes()], "sample_rate=16000&output=text").code == 1013
    mock.behave = lambda call: (429, {"error": {"message": "Pay.", "code": "insufficient_quota"}})
    answer = post(front, speech)
    assert (answer.json()["error"]["code"], "Retry-After" in answer.headers) == ("insufficient_quota", False)
    assert len(mock.calls) == 4


def test_the_only_transcription_model_stands_in_for_whisper_1_and_several_are_listed(front, mock, speech):
    def offer(*models):
        mock.calls, mock.models = [], [model if isinstance(model, dict) else {"id": model} for model in models]
        served = [[model["id"]] for model in mock.models]
        mock.behave = lambda call: (200, ANSWER) if call["model"] in served else (404, {"detail": "Not installed."})

    offer("llama-70b", "playai-tts", "whisper-large-v3")
    assert [post(front, speech, **fields).status_code for fields in ({}, {"model": "whisper-1"})] == [200, 200]
    assert [call["model"][0] for call in mock.calls] == ["whisper-1", "whisper-large-v3", "whisper-large-v3"]
    assert "It offers whisper-large-v3." in post(front, speech, model="whisper-tiny").text
    offer({"id": "org/a", "task": "text-to-speech"}, {"id": "org/b", "task": "automatic-speech-recognition"})
    assert (post(front, speech).status_code, mock.calls[-1]["model"]) == (200, ["org/b"])
    offer("whisper-a", "whisper-b", "llama-70b")
    assert "It offers whisper-a, whisper-b. Have its operator" in ask_wyoming(front, utterance(speech))[0].data["text"]
    offer("whisper-1")
    assert post(front, speech).status_code == 200


def test_whisper_knows_every_language_that_is_offered_and_one_that_is_refused_is_left_out(front, mock, speech):
    from faster_whisper.tokenizer import _LANGUAGE_CODES

    offered = ask_wyoming(front, [Describe().event()])[0].data["asr"][0]["models"][0]["languages"]
    assert "nb" in offered and set(map(whisper_code, offered)) <= set(_LANGUAGE_CODES)
    mock.behave = lambda call: (400, {"error": "Bad language."}) if call.get("language") == ["lb"] else (200, ANSWER)
    answers = [ask_wyoming(front, utterance(speech, language=language))[0].data for language in ("nb", "lb")]
    assert [call.get("language") for call in mock.calls] == [["no"], ["lb"], None]
    assert answers[1]["text"] and "refused the language lb" in answers[1]["warnings"][0]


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


def test_a_server_that_reads_only_wav_gets_that_and_one_recording_keeps_under_the_operators_limit(mock, apart):
    mock.behave = lambda call: (200, ANSWER) if mock.formats[-1] == b"RIFF" else (400, {"error": "Not a WAV."})
    settings = RecognizerSettings(upstream=mock.url, upstream_max_mb=0.5, withhold=False)
    (text,) = hear(settings, None, [apart[0] / np.float32(32768)], whole=True)
    taken = [call["file"] for call, format in zip(mock.calls, mock.formats, strict=True) if format == b"RIFF"]
    np.testing.assert_array_equal(np.concatenate(taken), apart[0])
    assert text == " ".join([ANSWER["text"].strip()] * len(taken))
    assert b"fLaC" in mock.formats and max(mock.sizes) < 0.5 * 2**20 + 1000


def test_a_server_that_refuses_flac_is_still_asked_for_times(mock, apart):
    mock.behave = lambda call: (200, ANSWER) if mock.formats[-1] == b"RIFF" else (400, {"error": "Not a WAV."})
    heard_by(mock, (apart[0], RecognitionOptions(words=True)))
    assert (mock.formats[0], mock.calls[-1]["response_format"]) == (b"fLaC", ["verbose_json"])


def test_the_operators_choices_a_slow_upstream_and_the_errors_shape(mock, speech, tmp_path):
    flags = ["--upstream", mock.url.removesuffix("/v1"), "--target", "classic", "--upstream-timeout", 0.5]
    more = ["--upstream-model", "small", "--upstream-language", "fr", "--api-key", "sesame"]
    with Server(tmp_path, *flags, *more) as own:
        converse(own, pieces(speech.tobytes(), 3200), "sample_rate=16000&output=text&api_key=sesame")
        (call,) = mock.calls
        assert (call["model"], call["language"], call["key"]) == (["small"], ["fr"], None)
        assert call["file"].tobytes() in to_int16(process(speech, audio=True, target="classic").audio).tobytes()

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
    lines = run("evaluate", tmp_path / "test.jsonl", "--upstream", mock.url).stdout.decode().splitlines()
    assert " ".join(lines[3].split()[:4]) == "as recorded 40 20.0"
    assert "neural 0.0 (0.0 to 0.0) -20.0" in " ".join(lines[3].split())
    assert lines[-1] == "As recorded: use evenvoice with --target neural."
    done = run("evaluate", tmp_path / "test.jsonl", "--upstream", mock.url, "--target", "classic", "-j", 1)
    assert b"use the recognizer alone" in done.stdout


def test_the_operators_focus_holds_in_every_protocol_unless_a_client_names_its_own(mock, speech, tmp_path):
    def wanted(focus):
        processor = Processor(Config(audio=True, target="neural", focus=focus))
        return to_int16(Frames.join(stream_utterance(processor, [speech / 32768], prime=True)).audio)

    with with_wyoming(tmp_path, "--upstream", mock.url, "--focus", "near", "--no-withhold") as own:
        assert own.http.get("/v1/info").json()["defaults"]["focus"] == "near"
        for query, focus in (("", "near"), ("&focus=all", "all")):
            assert converse(own, [], f"sample_rate=16000{query}").of("ready")[0]["config"]["focus"] == focus
        assert own.http.post("/v1/features?focus=far").status_code == 400
        ask_wyoming(own, utterance(speech))
        create(own, encoded(speech), extra_query={"focus": "all"})
        for call, focus in zip(mock.calls, ("near", "all"), strict=True):
            np.testing.assert_array_equal(call["file"], wanted(focus))
        assert post(own, np.zeros(160)).json()["text"]  # Nothing is withheld, and nothing is too short.
        assert len(mock.calls[-1]["file"]) == 1600


@pytest.mark.parametrize("scheme", ["http", "tcp", "ws"])
def test_a_command_says_why_an_upstream_cannot_be_reached(scheme):
    done = run("transcribe", SAMPLE, "--upstream", f"{scheme}://127.0.0.1:{free_port()}/?key=hush-hush")
    assert (done.returncode, "cannot be reached" in done.stderr, "ConnectionRefused" in done.stderr) == (1, True, True)
    assert "hush" not in done.stderr


def heard_by(mock, *requests, **settings):
    """The results of some recordings, each with its options, through one upstream."""

    async def transcribe():
        upstream, results = OpenAiUpstream(RecognizerSettings(upstream=mock.url, withhold=False, **settings)), []
        for samples, options in requests:
            session, ones = await upstream.open(Config(), replace(options, whole=True)), np.ones(len(samples) // 160)
            ones = ones.astype(np.float32)
            frames = Frames(ones[:, None], ones, ones, ones, samples / np.float32(32768), 0 * ones)
            results.append(joined([*await session.accept(frames), await session.end_utterance()]))
        await upstream.close()
        return results

    return asyncio.run(transcribe())


def as_openai_after_whisper(call):
    if call["model"] != ["gpt-transcribe"]:
        return 404, {"error": {"message": "The model `whisper-1` has been deprecated.", "code": "model_not_found"}}
    if call["response_format"] != ["json"]:
        return 400, {"error": {"message": "response_format 'verbose_json' is not compatible with model 'gpt-x'."}}
    return 200, {"text": "Hallo.", "languages": [{"code": "de"}]}


@pytest.mark.parametrize("listed", [[], ["gpt-live-transcribe", "gpt-transcribe"], ["whisper-1", "gpt-transcribe"]])
def test_the_default_goes_on_working_when_openai_ends_whisper(mock, speech, listed):
    mock.behave, mock.models = as_openai_after_whisper, [{"id": name} for name in listed]
    native = {"model": ["whisper-1"], "language": ["de"], "response_format": ["verbose_json"], "prompt": ["Hi"]}
    clients = RecognitionOptions(segments=True, language="de", native={"openai": native})
    results = heard_by(mock, (speech, clients), (speech, clients), (speech, RecognitionOptions(language="de")))
    assert [(result.text, result.language) for result in results] == [("Hallo.", "de")] * 3
    assert results[1].segments and len(mock.calls) == 5
    for call in mock.calls[1:]:
        assert (call["languages[]"], "language" in call) == (["de"], False)
    assert mock.calls[3]["prompt"] == ["Hi"]


def test_a_clients_own_mistake_does_not_bring_whisper_back(mock, speech):
    mistake = (400, {"error": {"message": "temperature is not supported with this model."}})
    mock.behave, mock.models = lambda call: mistake if "temperature" in call else as_openai_after_whisper(call), []
    wrong = RecognitionOptions(native={"openai": {"temperature": ["9"]}})
    with pytest.raises(ConfigError, match="temperature"):
        heard_by(mock, (speech, RecognitionOptions()), (speech, wrong))
    assert [call["model"][0] for call in mock.calls] == ["whisper-1", "gpt-transcribe", "gpt-transcribe"]


@pytest.mark.parametrize("native", [{}, {"response_format": ["verbose_json"]}])
def test_a_500_for_times_is_remembered_for_a_while_and_for_that_model(mock, speech, monkeypatch, native):
    """As speaches answers for Parakeet."""
    mock.behave = lambda call: (
        (500, b"Internal Server Error")
        if (call["model"], call["response_format"]) == (["parakeet"], ["verbose_json"])
        else (200, {"text": "Hi."} if call["model"] == ["parakeet"] else ANSWER)
    )
    parakeet, whisper = (
        (speech, RecognitionOptions(segments=True, native={"openai": native | {"model": [name]}}))
        for name in ("parakeet", "whisper")
    )
    assert all(result.segments for result in heard_by(mock, parakeet, parakeet, whisper))
    assert [call["response_format"][0] for call in mock.calls] == ["verbose_json", "json", "json", "verbose_json"]
    monkeypatch.setattr(refusals, "MEMORY", 0)
    heard_by(mock, parakeet, parakeet)
    assert [call["response_format"][0] for call in mock.calls[4:]] == ["verbose_json", "json"] * 2


def test_a_passing_500_is_not_blamed_on_times_that_the_model_has_given(mock, speech):
    mock.behave = lambda call: (500, b"Out of memory") if len(mock.calls) == 2 else (200, ANSWER)
    with pytest.raises(RecognizerError, match="HTTP 500"):
        heard_by(mock, *[(speech, RecognitionOptions(segments=True))] * 2)
    assert len(mock.calls) == 2


def test_a_limit_on_the_duration_is_learned_from_one_refusal(mock, apart):
    """vLLM's words, for a limit that its operator has lowered."""
    said = "Audio exceeds maximum allowed duration of 20s (metadata reports 38.1s)."
    mock.behave = lambda call: (400, {"error": {"message": said}}) if len(call["file"]) > 320000 else (200, ANSWER)
    heard_by(mock, (apart[0], RecognitionOptions()), (apart[0][:400000], RecognitionOptions()))
    taken = np.concatenate([call["file"] for call in mock.calls[1:]])
    np.testing.assert_array_equal(taken, np.append(apart[0], apart[0][:400000]))
    assert refusals.length_refused(400, "invalid or unsupported audio file.", {}, 601) == 601
    assert refusals.length_refused(400, "invalid or unsupported audio file.", {}, 599) is None
    assert not refusals.length_refused(400, "clips exceed the maximum duration", {"clips[]": []}, 30)


def test_a_phrase_list_that_is_too_long_for_groq_is_cut_between_phrases(mock, speech):
    said = {"error": {"message": "prompt length must be 896 characters or fewer"}}
    mock.behave = lambda call: (400, said) if len(call["prompt"][0].encode()) > 896 else (200, ANSWER)
    phrases = tuple(f"Grüße {n}" for n in range(200))
    for result in heard_by(mock, *[(speech, RecognitionOptions(phrase_list=phrases))] * 2):
        assert "phrase list" in result.warnings[0]
    sent = mock.calls[2]["prompt"][0].split(", ")
    assert (len(mock.calls), tuple(sent)) == (3, phrases[: len(sent)]) and len(sent) > 70
    with pytest.raises(ConfigError, match="896"):  # A client's own prompt is not cut.
        heard_by(mock, (speech, RecognitionOptions(native={"openai": {"prompt": ["a" * 900]}})))


def test_evaluate_and_transcribe_take_the_telephone_preset(mock, speech, tmp_path):
    (tmp_path / "a.wav").write_bytes(encoded(speech[::2], 8000))
    (tmp_path / "test.csv").write_bytes(b"path,text\na.wav,hi you\n" + bytes(301))
    flags = ["--upstream", mock.url, "--preset", "telephone"]
    assert run("evaluate", tmp_path / "test.csv", *flags, "--target", "neural", "--focus", "all").returncode == 0
    assert run("transcribe", tmp_path / "a.wav", *flags).returncode == 0
    assert [len(call["file"]) / len(speech) for call in mock.calls] == pytest.approx([1, 0.5, 0.5], abs=0.01)
    assert "needs the preset sphinx" in run("evaluate", tmp_path / "test.csv", *flags[2:]).stderr


def test_our_own_settings_in_the_form_do_not_reach_the_upstream(front, mock, speech):
    create(front, extra_body={"noise": "none", "focus": "all", "api_key": "secret", "hotwords": "evenvoice"})
    assert mock.calls[0].keys() == {"path", "key", "file", "model", "response_format", "hotwords"}
    np.testing.assert_array_equal(mock.calls[0]["file"], speech)


def as_whisper_server(served):
    def behave(call):
        if call["model"] != [served]:
            return 400, {"error": {"message": f"unknown model: {call['model'][0]}"}}
        unknown = call.keys() - {"path", "key", "file", "model", "response_format", "language", "prompt"}
        return (400, {"error": {"message": f"unknown param {unknown}"}}) if unknown else (200, ANSWER)

    return behave


@pytest.mark.parametrize("name", [*get_args(AudioModel), "gpt-live-transcribe", "gpt-realtime-whisper"][1:])
@pytest.mark.parametrize(
    ("listed", "served", "operators"),
    [
        (["org/whisper", "llama-70b"], "org/whisper", None),
        (["org/large", "org/small"], "org/small", "org/small"),
        (["org/large", "org/small"], "whisper-1", None),
        ([], "whisper-1", None),
    ],
)
def test_a_whisper_server_stands_in_for_any_of_openais_models(mock, speech, name, listed, served, operators):
    mock.behave, mock.models = as_whisper_server(served), [{"id": each} for each in listed]
    native = {"model": [name], "languages[]": ["de"], "keywords[]": ["Ada", "Ben"], "include[]": ["logprobs"]}
    request = speech[:8000], RecognitionOptions(native={"openai": native})
    assert all(result.text for result in heard_by(mock, request, request, upstream_model=operators))
    assert [call["model"] for call in mock.calls].count([name]) == (name in get_args(AudioModel))
    for call in mock.calls[-2:]:
        assert (call["model"], call["language"], call["prompt"]) == ([served], ["de"], ["Ada, Ben"])


def test_pipecats_client_needs_only_the_base_url(front, mock, speech):
    if not find_spec("pipecat"):
        lacking("the package pipecat-ai")
    from pipecat.services.openai.stt import OpenAISTTService

    mock.behave = as_whisper_server("org/large")
    client = OpenAISTTService(base_url=f"{front.url}/v1", api_key="none")
    assert asyncio.run(client._transcribe(encoded(speech))).text == ANSWER["text"].strip()
    assert mock.calls[0]["model"][0].startswith("gpt-") and mock.calls[-1]["language"] == ["en"]

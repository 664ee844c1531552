"""`--recognizer`: real models from their makers, through the command, the service and the local microphone."""

import asyncio
import json
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import psutil
import pytest
import soundfile

from benchmarks.signals import encoded
from clients import sdk
from evenvoice import Config, Frames
from evenvoice.errors import ConfigError
from evenvoice.evaluation.scoring import word_errors
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.recognizers.base import RecognitionOptions, Result
from evenvoice.recognizers.hub.files import folder_of
from evenvoice.recognizers.hub.segments import segments_of
from evenvoice.recognizers.hub.session import ModelSession
from evenvoice.recognizers.settings import EXAMPLE_MODEL, RecognizerSettings
from in_process import run
from support import SAMPLE, Server, command, converse, eventually, free_port, hub_model, process

TINY, WAV2VEC2 = "openai/whisper-tiny", "facebook/wav2vec2-base-960h"
TWO = SAMPLE.parent / "samples/talkers.flac"
SAID = next(each["said"] for each in json.loads((TWO.parent / "index.json").read_text()) if each["file"] == TWO.name)


@pytest.fixture(autouse=True)
def _one_thread(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


@pytest.mark.parametrize(("name", "most"), [(EXAMPLE_MODEL, 1), (TINY, 4), (WAV2VEC2, 6)])
def test_each_kind_of_model_gives_each_talkers_words_with_their_times(tmp_path, name, most):
    done = run("transcribe", TWO, "--recognizer", hub_model(name), "-o", tmp_path / "a.json")
    assert done.returncode == 0, done.stderr
    answer = json.loads((tmp_path / "a.json").read_text())
    for speaker, said, start, end in zip("AB", SAID.splitlines(), (0.5, 2.7), (6, 7.3), strict=True):
        words = [word for word in answer["words"] if word["speaker"] == speaker]
        assert word_errors(said, " ".join(word["word"] for word in words), english=True) <= most
        assert (words[0]["start"], words[-1]["end"]) == pytest.approx((start, end), abs=0.5)
        text = " ".join(each["text"] for each in answer["segments"] if each["speaker"] == speaker)
        assert text.split() == [word["word"] for word in words]


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    """With the model in a folder, and no hub to be reached."""
    folder = tmp_path_factory.mktemp("tiny")
    shutil.copytree(folder_of(hub_model(TINY)), folder / "mine")
    env = {"HF_ENDPOINT": f"http://127.0.0.1:{free_port()}", "HF_HOME": str(folder / "hub"), "OMP_NUM_THREADS": "1"}
    with Server(folder, "--recognizer", folder / "mine", env=env) as running:
        yield running
        assert all(json.loads(line) for line in running.log.splitlines()) and not (folder / "hub").exists()


def model_process(server):
    (child,) = (each for each in psutil.Process(server.process.pid).children() if each.nice() > os.nice(0))
    return child


def create(server, file=SAMPLE, **fields):
    return sdk(server).audio.transcriptions.create(file=file, **{"model": "whisper-1"} | fields)


def test_a_client_sees_the_models_name_and_cannot_name_another(tiny):
    info = tiny.http.get("/v1/info").json()
    assert (info["recognizer"], info["recognizer_name"], info["recognizer_target"]) == (
        "transformers",
        "mine",
        "neural",
    )
    assert [model.id for model in sdk(tiny).models.list()] == ["mine"] and '"dtype"' in tiny.log
    assert create(tiny, model=WAV2VEC2).text == create(tiny).text
    assert tiny.http.post(f"/v1/transcribe?recognizer={WAV2VEC2}", content=SAMPLE.read_bytes()).status_code == 400


def test_whisper_takes_a_language_and_a_prompt_and_says_what_it_heard(tiny):
    assert create(tiny, response_format="verbose_json").language == "english"
    assert create(tiny, language="de-DE", response_format="verbose_json").language == "german"
    assert "front-end" in create(tiny, prompt="The front-end. " * 300 + "<|endoftext|> The front-end.").text.lower()
    refused = tiny.http.post("/v1/audio/transcriptions", files={"file": SAMPLE.read_bytes()}, data={"language": "xx"})
    assert (refused.status_code, "no language 'xx'" in refused.text) == (400, True)


def test_a_long_recording_is_cut_in_its_pauses_and_keeps_its_clock(tiny, corpora):
    """Each word is scored against the sentence in which its time puts it."""
    sentences = list_utterances(corpora / "sentences-dev")[:12]
    takes = [np.pad(soundfile.read(each.path, dtype="int16")[0], (0, 16000)) for each in sentences]
    asked = {"response_format": "verbose_json", "timestamp_granularities": ["word"], "language": "en"}
    answer = create(tiny, encoded(np.concatenate(takes)), **asked)
    ends = np.cumsum([len(take) for take in takes]) / 16000
    owners = np.searchsorted(ends - 0.7, [word.end for word in answer.words])
    errors = [
        word_errors(each.text, " ".join(answer.words[n].word for n in np.flatnonzero(owners == index)), english=True)
        for index, each in enumerate(sentences)
    ]
    assert ends[-1] > 90 and sum(errors) < 0.2 * sum(len(each.text.split()) for each in sentences)


def test_streams_go_on_while_the_model_works_and_another_takes_over_if_it_dies(tiny, speech):
    (stalled := model_process(tiny)).suspend()
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(create, tiny)
        eventually(lambda: tiny.metric("evenvoice_recognitions") == 1)
        np.testing.assert_array_equal(converse(tiny, [speech.tobytes()]).rows(), process(speech).features)
        assert not answer.done()
        stalled.kill()
        assert "front end" in answer.result().text
    assert model_process(tiny) != stalled


def test_the_local_microphone_and_evaluate_take_a_model(corpora, tmp_path):
    flags = ["--recognizer", hub_model(WAV2VEC2)]
    assert b"ONE TWO THREE" in command("--local", "--file", SAMPLE, *flags, module="evenvoice_client").stdout
    assert "--local" in command("--file", SAMPLE, *flags, module="evenvoice_client").stderr
    sentences = [u for u in list_utterances(corpora / "sentences-dev") if 10 <= len(u.text.split()) <= 14][:3]
    (tmp_path / "a.jsonl").write_text(
        "".join(json.dumps({"path": str(u.path), "text": u.text}) + "\n" for u in sentences)
    )
    (row,) = json.loads(command("evaluate", tmp_path / "a.jsonl", *flags, "--json").stdout)
    assert list(row["targets"]) == ["neural"] and max(row["alone"]["value"], row["near"]["rate"]["value"]) < 15


def test_a_first_run_downloads_only_one_kind_of_weights_and_a_second_needs_no_network(tmp_path):
    env = os.environ | {"HF_HOME": str(tmp_path), "HF_HUB_CACHE": str(tmp_path / "hub")}
    first = command("transcribe", SAMPLE, "--recognizer", hub_model(TINY), env=env)
    assert f"Downloading {TINY}, once: 144 MB." in first.stderr and b"front end" in first.stdout
    assert sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file() and not path.is_symlink()) < 170e6
    second = command("transcribe", SAMPLE, "--recognizer", TINY, env=env | {"HF_ENDPOINT": "http://127.0.0.1:9"})
    assert (second.stdout, second.stderr) == (first.stdout, "")


class EmptyHub(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(404)
        self.send_header("X-Error-Code", "RepoNotFound")
        self.send_header("Content-Length", 0)
        self.end_headers()

    def log_message(self, *_):
        pass


def test_each_failure_to_get_a_model_has_its_cause_and_its_remedy(tmp_path):
    def said(name, verb=("transcribe", SAMPLE), **env):
        done = command(*verb, "--recognizer", name, env=os.environ | {"no_proxy": "127.0.0.1"} | env)
        assert done.returncode == 1 and done.stderr.startswith("error: ") and len(done.stderr.splitlines()) == 1
        return done.stderr

    source = folder_of(hub_model(TINY))
    with ThreadingHTTPServer(("127.0.0.1", 0), EmptyHub) as hub:
        threading.Thread(target=hub.serve_forever, daemon=True).start()
        assert "no such model" in said("nvidia/parakeet", HF_ENDPOINT=f"http://127.0.0.1:{hub.server_port}")
        hub.shutdown()
    offline = said("nvidia/other", ("serve", "--port", 0), HF_ENDPOINT=f"http://127.0.0.1:{free_port()}")
    assert "the network" in offline and "Connect" in offline
    assert "no folder" in said("./missing") and "no speech model" in said(tmp_path)
    for name in ("config.json", "preprocessor_config.json"):
        shutil.copy(source / name, tmp_path)
    (tmp_path / "model.safetensors").write_bytes(b"cut short")
    assert "cannot load" in said(tmp_path)
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['transformers'] = None")
    assert ".[recognizer]" in said(TINY, PYTHONPATH=os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]))
    with pytest.raises(ConfigError, match="one or the other"):
        RecognizerSettings(recognizer=TINY, upstream="http://127.0.0.1:9")


def test_segments_end_with_sentences_and_subtitles_are_short():
    text = "Ask Mr. Gray. " + "word " * 12 + "comma, " + "word " * 12 + "end"
    words = [{"word": word, "start": n / 4, "end": n / 4 + 0.2} for n, word in enumerate(text.split())]
    words.append({"word": "later", "start": 20, "end": 21})
    assert [len(each["text"].split()) for each in segments_of(words, False)] == [3, 26, 1]
    assert [len(each["text"].split()) for each in segments_of(words, True)] == [3, 13, 13, 1]


@pytest.mark.parametrize("forgetful", ["the middle", "all of a long piece"])
def test_speech_that_a_model_skips_is_heard_again_and_a_pause_is_not(forgetful):
    """Each second's samples hold its number, and the seconds from 12 to 16 are a pause."""
    seconds, lengths = np.array([*range(1, 13), 0, 0, 0, 0, *range(17, 21)]), []

    async def transcribe(samples, rate, options):
        lengths.append(len(samples) / rate)
        numbers, firsts = np.unique(samples // 1000, return_index=True)
        words = [
            {"word": str(number), "start": first / rate, "end": (first + np.sum(samples // 1000 == number)) / rate}
            for number, first in zip(numbers, firsts, strict=True)
            if number and (lengths[-1] < 15 or (forgetful == "the middle" and not 5 <= number <= 8))
        ]
        return Result(" ".join(word["word"] for word in words), True, words)

    async def heard():
        session = ModelSession(transcribe, RecognizerSettings(), Config(), RecognitionOptions(whole=True))
        speech = np.repeat(np.float32(seconds > 0), 100)
        await session.accept(Frames(speech, speech, speech, speech, np.repeat(seconds * 1000 / 32768, 16000), speech))
        return await session.end_utterance()

    result = asyncio.run(heard())
    assert result.text.split() == [str(number) for number in seconds if number]
    assert [word["start"] for word in result.words] == list(np.flatnonzero(seconds))
    assert lengths == [20, 4] if forgetful == "the middle" else len(lengths) == 3

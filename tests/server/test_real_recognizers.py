"""Each protocol's client, through evenvoice, to each real recognizer."""

import json
import re
from contextlib import ExitStack

import numpy as np
import pytest
import soundfile
import soxr
from wyoming.asr import Transcript
from wyoming.info import Describe, Info

from clients import ask_vosk, ask_wyoming, sdk, utterance, with_wyoming
from evenvoice.evaluation.scoring import word_errors, words
from evenvoice.io.corpora.listing import list_utterances
from in_process import run
from support import Server, encoded, whisper_server


@pytest.fixture(scope="module", params=["openai", "wyoming", "pocketsphinx"])
def front(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("front")
    with ExitStack() as held:
        url = request.param != "pocketsphinx" and held.enter_context(whisper_server(request.param, folder))
        server = held.enter_context(with_wyoming(folder, *["--upstream", url] * bool(url)))
        server.kind, server.upstream = request.param, url
        yield server


@pytest.fixture(scope="module")
def sentences(corpora):
    return [u for u in list_utterances(corpora / "sentences-dev") if 10 <= len(u.text.split()) <= 14]


@pytest.fixture(scope="module")
def said(sentences):
    return sentences[4].text, soundfile.read(sentences[4].path, dtype="int16")[0]


def near(text, heard, most=0.35):
    return word_errors(text, heard, english=True) <= most * len(words(text))


def hiss(seconds):
    return np.random.default_rng(1).normal(0, 20, 16000 * seconds).astype(np.int16)


def test_the_sdk_gets_words_whose_times_fit_the_recording(front, said):
    text, samples = said
    file = encoded(soxr.resample(np.concatenate([hiss(13), samples]), 16000, 44100), 44100, "FLAC")
    client, seconds = sdk(front), 13 + len(samples) / 16000
    answer = client.audio.transcriptions.create(
        file=("a.flac", file),
        model=client.models.list().data[0].id,
        language="en",
        response_format="verbose_json",
        timestamp_granularities=["word", "segment"],
    )
    type(answer).model_validate(answer.to_dict(), strict=True)
    assert near(text, answer.text)
    assert answer.duration == pytest.approx(seconds, abs=0.01)
    assert seconds - 1.5 < answer.segments[-1].end <= seconds + 0.01
    if front.kind == "pocketsphinx":  # Neither Whisper server gives the times of words.
        assert [word.word for word in answer.words] == answer.text.split()
        assert 13 < answer.words[0].start < 14


def test_the_sdk_gets_subtitles_which_the_upstream_cannot_make(front, said):
    srt = sdk(front).audio.transcriptions.create(file=encoded(said[1]), model="whisper-1", response_format="srt")
    cues = re.findall(r"\d+\n00:00:0\d,\d{3} --> 00:00:0\d,\d{3}\n(.+)\n\n", srt)
    assert near(said[0], " ".join(cues))


def test_a_wyoming_client(front, said):
    stereo = np.repeat(soxr.resample(said[1], 16000, 22050)[:, None], 2, axis=1)
    info, answer = ask_wyoming(front, [Describe().event(), *utterance(stereo, 22050, language="en")], 2)
    (program,) = Info.from_event(info).asr
    assert program.installed and any(model.installed and "en" in model.languages for model in program.models)
    assert near(said[0], Transcript.from_event(answer).text)


def test_a_vosk_client_gets_each_utterance_and_nothing_for_noise(front, said):
    text, samples = said
    replies = ask_vosk(front, np.concatenate([samples, hiss(4), samples, hiss(3)]))
    first, second = (reply["text"] for reply in replies)
    assert near(text, first, 0.5) and near(text, second)  # The first is heard cold.


def test_a_wyoming_server_that_answers_at_the_first_pause_is_sent_the_rest(sentences, tmp_path):
    first, second = (soundfile.read(u.path, dtype="int16")[0] for u in sentences[3:5])
    (tmp_path / "two.wav").write_bytes(encoded(np.concatenate([first, hiss(1), second, hiss(2)])))
    with whisper_server("wyoming", tmp_path, "--vad-endpointing", "0.5", "--language", "en") as url:
        heard = run("transcribe", tmp_path / "two.wav", "--upstream", url).stdout.decode()
    assert near(f"{sentences[3].text} {sentences[4].text}", heard)


def test_whisper_cpp(speech, tmp_path):
    """conda-forge's build uses no AVX, so its encoder is given 8 s in place of 30."""
    with (
        whisper_server("whisper.cpp", tmp_path, "--audio-ctx", "400", "--no-fallback") as url,
        Server(tmp_path, "--upstream", url, "--upstream-timeout", 120) as own,
    ):
        answer = sdk(own).audio.transcriptions.create(
            file=encoded(speech),
            model=sdk(own).models.list().data[0].id,
            response_format="verbose_json",
            timestamp_granularities=["word"],
        )
    type(answer).model_validate(answer.to_dict(), strict=True)
    assert "the front end" in answer.text and "\n" not in answer.text
    assert [word.word.strip() for word in answer.words] == answer.text.split()
    assert "language_probabilities" not in answer.to_dict()


@pytest.mark.parametrize("front", ["openai"], indirect=True)
def test_evaluate_and_transcribe_use_the_users_own_recognizer(front, sentences, said, tmp_path):
    manifest = tmp_path / "test.jsonl"
    manifest.write_text("".join(json.dumps({"path": str(u.path), "text": u.text}) + "\n" for u in sentences[:2]))
    (row,) = json.loads(run("evaluate", manifest, "--upstream", front.upstream, "--json", "-j", 1).stdout)
    assert (list(row["targets"]), row["use"]) == (["neural", "classic"], None)
    assert max(row["alone"]["value"], row["targets"]["neural"]["rate"]["value"]) < 25
    assert near(said[0], run("transcribe", sentences[4].path, "--upstream", front.upstream).stdout.decode())

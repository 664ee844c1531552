"""Each protocol's client, through evenvoice, to each real recognizer."""

import asyncio
import base64
import json
import re
from contextlib import ExitStack

import numpy as np
import pytest
import soundfile
import soxr
from wyoming.asr import Transcript
from wyoming.info import Describe, Info

from benchmarks.signals import encoded
from clients import ask_vosk, ask_wyoming, sdk, utterance, with_wyoming
from evenvoice.evaluation.scoring import word_errors, words
from evenvoice.io.corpora.listing import list_utterances
from in_process import run
from support import Server, hub_model, pieces, whisper_server


@pytest.fixture(scope="module", params=["openai", "wyoming", "pocketsphinx", "transformers"])
def front(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("front")
    with ExitStack() as held:
        url, flags = None, []
        if request.param == "transformers":
            flags = ["--recognizer", hub_model("openai/whisper-tiny")]
        elif request.param != "pocketsphinx":
            flags = ["--upstream", url := held.enter_context(whisper_server(request.param, folder))]
        server = held.enter_context(with_wyoming(folder, *flags, env={"OMP_NUM_THREADS": "1"}))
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
    if not front.upstream:  # Neither Whisper server gives the times of words.
        assert [word.word for word in answer.words] == answer.text.split()
        assert 12.5 < answer.words[0].start < 14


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


@pytest.fixture(scope="module")
def twice(said):
    """At 24 kHz."""
    return soxr.resample(np.concatenate([hiss(1), said[1], hiss(2), said[1], hiss(2)]), 16000, 24000)


def test_the_sdks_realtime_client(front, said, twice):
    texts = []
    with sdk(front).realtime.connect(
        extra_query={"intent": "transcription"}, websocket_connection_options={"proxy": None}
    ) as socket:
        heard = {"transcription": {"model": "gpt-4o-transcribe", "language": "en"}}
        socket.session.update(session={"type": "transcription", "audio": {"input": heard}})
        socket.input_audio_buffer.append(audio=base64.b64encode(twice.tobytes()).decode())
        socket.input_audio_buffer.commit()
        socket.input_audio_buffer.clear()
        committed, is_cleared = 0, False
        for event in socket:
            assert not event.type.endswith(("error", "failed")), event
            committed += event.type == "input_audio_buffer.committed"
            is_cleared |= event.type == "input_audio_buffer.cleared"
            texts += [event.transcript] if event.type.endswith("completed") else []
            if is_cleared and len(texts) == committed:
                break
    assert near(f"{said[0]} {said[0]}", " ".join(texts), 0.45) and len(texts) >= 3 and not texts[-1]


@pytest.mark.parametrize("model", ["gpt-4o-mini-transcribe", "gpt-live-transcribe"])
def test_livekits_plugin(front, said, twice, model):
    """With the second model, LiveKit's own detector commits. Its second stream takes the first one's socket."""
    from livekit import rtc
    from livekit.agents.stt import SpeechEventType
    from livekit.agents.utils import http_context
    from livekit.plugins import openai as plugin

    async def one_stream(stt):
        async def speak():
            for data in pieces(twice[: len(twice) // 2 + 24000].tobytes(), 4800):
                stream.push_frame(rtc.AudioFrame(data, 24000, 1, len(data) // 2))
                await asyncio.sleep(0.02)

        kinds, texts = set(), []
        async with stt.stream() as stream, asyncio.timeout(90):
            speaking = asyncio.create_task(speak())
            async for event in stream:
                kinds.add(event.type)
                texts += [event.alternatives[0].text] if event.type == SpeechEventType.FINAL_TRANSCRIPT else []
                if len(" ".join(texts).split()) >= 0.8 * len(said[0].split()):
                    break
            await speaking
        assert {SpeechEventType.START_OF_SPEECH, SpeechEventType.END_OF_SPEECH} <= kinds
        return " ".join(texts)

    async def talk():
        async with http_context.open():
            stt = plugin.STT(model=model, use_realtime=True, base_url=f"{front.url}/v1", api_key="none")
            try:
                return [await one_stream(stt), await one_stream(stt)]
            finally:
                await stt.aclose()

    assert all(near(said[0], text, 0.5) for text in asyncio.run(talk()))


@pytest.mark.parametrize("commits", [True, False], ids=["its own detector", "server_vad"])
def test_pipecats_realtime_service(front, said, twice, commits):
    from pipecat.frames.frames import ErrorFrame, InputAudioRawFrame, TranscriptionFrame, VADUserStoppedSpeakingFrame
    from pipecat.services.openai.stt import OpenAIRealtimeSTTService
    from pipecat.tests.utils import run_test

    texts, errors = [], []

    class Service(OpenAIRealtimeSTTService):
        """It only listens in, and keeps the pipeline up until the words have come."""

        async def push_frame(self, frame, *direction):
            texts.extend([frame.text] if isinstance(frame, TranscriptionFrame) else [])
            errors.extend([frame] if isinstance(frame, ErrorFrame) else [])
            await super().push_frame(frame, *direction)

        async def stop(self, frame):
            async with asyncio.timeout(90):
                while not errors and len(" ".join(texts).split()) < 1.7 * len(said[0].split()):
                    await asyncio.sleep(0.05)
            await super().stop(frame)

    frames = []
    for half in np.array_split(soxr.resample(twice, 24000, 16000), 2):
        frames += [InputAudioRawFrame(data, 16000, 1) for data in pieces(half.tobytes(), 640)]
        frames += [VADUserStoppedSpeakingFrame()] * commits
    detection = {} if commits else {"turn_detection": {"type": "server_vad"}}
    service = Service(base_url=f"{front.ws_url}/v1/realtime", api_key="none", **detection)
    asyncio.run(run_test(service, frames_to_send=frames))
    assert not errors and near(f"{said[0]} {said[0]}", " ".join(texts), 0.45)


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

"""Several talkers, through the library, the commands and the service. Only the last test needs the corpora."""

import asyncio
import io
import json
import re
from itertools import count

import numpy as np
import pytest
import soundfile
import soxr

from benchmarks.signals import RATE, encoded
from clients import sdk
from evenvoice import Config, Frames, Processor
from evenvoice.errors import RecognizerError
from evenvoice.evaluation.scoring import word_errors
from evenvoice.evaluation.talkers import labelled_errors
from evenvoice.recognizers.base import RecognitionOptions, Result, joined
from evenvoice.recognizers.segmentation import utterances
from evenvoice.recognizers.segmentation.succession import Succession
from evenvoice.recognizers.segmentation.turns import Utterance, Utterances
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.transcriber import open_transcriber
from evenvoice.recognizers.turn_rules import RECORDING_RULES
from in_process import run
from support import SAMPLE, Server, converse, decibels, pieces, process, whisper_server

TWO = SAMPLE.parent / "samples/talkers.flac"
SAID = next(each for each in json.loads((TWO.parent / "index.json").read_text()) if each["file"] == TWO.name)["said"]


@pytest.fixture(scope="module")
def two():
    return soundfile.read(TWO, dtype="int16")[0]


@pytest.fixture(scope="module")
def call(speech):
    """The left side speaks from 1 to 4 s and from 12 to 15, and the right from 3 to 7."""
    forecast = soundfile.read(TWO.parent / "echo.flac", dtype="int16")[0][:, 1]
    x = np.random.default_rng(0).normal(0, 3, (20 * RATE, 2))
    x[RATE : 4 * RATE, 0] += speech[RATE : 4 * RATE]
    x[12 * RATE : 15 * RATE, 0] += speech[RATE : 4 * RATE]
    x[3 * RATE : 7 * RATE, 1] += forecast[: 4 * RATE] / 3
    return x.astype(np.int16)


def pushed(x, size, **fields):
    processor = Processor(Config(split=True, audio=True, **fields))
    return [*map(processor.push, pieces(x, size)), processor.flush()]


@pytest.mark.parametrize("fields", [{}, {"deltas": 2, "preset": "telephone", "sample_rate": RATE}])
def test_the_turns_do_not_depend_on_the_cutting_and_leave_the_mono_signal_as_it_is(two, fields):
    small, large = (Frames.join(pushed(two, size, **fields)) for size in (137, len(two)))
    assert [turn.speaker for turn in small.turns] == ["A", "B"] and all(turn.has_ended for turn in small.turns)
    for first, second in zip(small.turns, large.turns, strict=True):
        assert first.start == second.start and len(first.frames.speech) == len(first.frames.features)
        np.testing.assert_array_equal(first.frames.features, second.frames.features)
        np.testing.assert_array_equal(first.frames.audio, second.frames.audio)
    np.testing.assert_array_equal(small.audio, process(two, audio=True, **fields).audio)


def test_live_each_talker_is_under_half_a_second_late(two):
    given = {}  # The time up to which each talker's audio has come.
    lateness = []
    for n, frames in enumerate(pushed(two, 160)[:-1], 1):
        for turn in frames.turns:
            given[turn.speaker] = given.get(turn.speaker, turn.start) + len(turn.frames.audio) / RATE
            lateness.append(n / 100 - given[turn.speaker])
    assert len(given) == 2 and 0.38 < max(lateness) < 0.5


def test_the_labels_last_across_a_flush(two):
    processor = Processor(Config(split=True))
    processor.process(two)
    later = processor.process(two[-2 * RATE :])
    assert [turn.speaker for turn in later.turns] == ["B"] and later.turns[0].start < 0.5


def test_tracks_with_no_crosstalk_pass_as_they_are(call, tmp_path):
    (tmp_path / "in.wav").write_bytes(encoded(call))
    done = run("normalize", "in.wav", "-o", "out.wav", "--split", "--noise", "none", "--warp", "none", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out.wav", dtype="int16")[0], call)


def test_the_command_and_the_service_give_one_split_and_mono_is_one_talker(server, two, speech, tmp_path):
    assert run("normalize", TWO, "-o", tmp_path / "a.wav", "--split").returncode == 0
    served = server.http.post("/v1/normalize?split=true", content=TWO.read_bytes()).content
    channels = soundfile.read(io.BytesIO(served))[0]
    assert served == (tmp_path / "a.wav").read_bytes() and channels.shape == (len(two), 2)
    assert not channels[: RATE * 3 // 2, 1].any() and not channels[-RATE:, 0].any()
    assert run("normalize", TWO, "-o", tmp_path / "b.wav", "--split", "--output-rate", 8000).returncode == 0
    narrow = soundfile.read(tmp_path / "b.wav")[0]
    assert decibels(narrow - soxr.resample(channels, RATE, 8000)) < decibels(narrow) - 20
    plain, alone = (server.http.post(f"/v1/normalize{query}", content=encoded(speech)) for query in ("", "?split=1"))
    assert plain.content == alone.content


def test_what_cannot_be_split_says_so(server):
    assert "--raw" in run("normalize", TWO, "-o", "-", "--raw", "--split").stderr
    assert "output=text" in converse(server, [], "sample_rate=16000&split=true").of("error")[0]["error"]


class Listener:
    """A recognizer of whole files. Each burst of sound is a sentence of one word, which is its number."""

    def __init__(self, times):
        """`times` says which it can give: "words", "segments" or none."""
        self.sent = []
        self._times = times
        self._numbers = count(1)

    async def open(self, config, options):
        return utterances.PieceSession(self._transcribe, RecognizerSettings(), config, options)

    async def _transcribe(self, samples, rate, options):
        self.sent.append(samples)
        loud = np.flatnonzero(np.abs(samples) > 1000) / rate
        bursts = np.split(loud, 1 + np.flatnonzero(np.diff(loud) > 0.8))
        words = [{"word": f"{next(self._numbers)}.", "start": each[0], "end": each[-1]} for each in bursts]
        text = " ".join(word["word"] for word in words)
        segments = [{"start": 0, "end": len(samples) / rate, "text": text}] if self._times and options.segments else []
        return Result(text, True, words if self._times == "words" else [], segments)


def transcribed(listener, blocks, split=True, **options):
    """Each final result with words, with the seconds of audio after which it came, and the transcriber.

    `None` among the blocks is a flush, whose results count as infinitely late.
    """
    config = Config(audio=True, split=split)
    results = []

    async def listen():
        transcriber = await open_transcriber(listener, config, RecognitionOptions(**options))
        processor = Processor(config)
        samples = 0
        for block in blocks:
            if block is None:
                flushed = [*await transcriber.accept(processor.flush()), await transcriber.end_utterance()]
                results.extend((result, np.inf) for result in flushed)
            else:
                samples += len(block)
                results.extend((result, samples / RATE) for result in await transcriber.accept(processor.push(block)))
        return transcriber

    transcriber = asyncio.run(listen())
    return [(result, when) for result, when in results if result.final and result.text], transcriber


def heard(x, size, split=True, whole=True, times="words", speakers=True):
    """What the recognizer is sent of `x`, which comes in blocks of that size, and the results of `transcribed`."""
    listener = Listener(times)
    results, _ = transcribed(listener, [*pieces(x, size), None], split, whole=whole, speakers=speakers)
    return listener.sent, results


@pytest.mark.parametrize(("size", "whole"), [(320, False), (50_000, True), (20 * RATE, True)])
def test_the_upstream_gets_only_what_each_says_and_the_words_keep_their_times(call, size, whole):
    sent, results = heard(call, size, whole=whole)
    merged = joined([result for result, _ in results])
    assert [(each["speaker"], each["text"]) for each in merged.segments] == [("A", "1."), ("B", "2."), ("A", "3.")]
    times = [[word["start"], word["end"]] for word in merged.words]
    np.testing.assert_allclose(times, [[1, 4], [3, 7], [12, 15]], atol=0.35)
    assert len(sent) == (1 if whole else 3) and 10 < sum(map(len, sent)) / RATE < 14 and not merged.warnings
    if not whole:
        assert all(when < end + 1.6 for (_, when), (_, end) in zip(results, times, strict=True))
        assert results[0][0].answered < 3  # The other's words are still owed.


@pytest.mark.parametrize(("times", "speakers", "requests"), [("segments", True, 1), ("", True, 4), ("", False, 1)])
def test_an_upstream_with_no_word_times_is_asked_again_only_for_labels(call, times, speakers, requests):
    sent, ((result, _),) = heard(call, RATE, times=times, speakers=speakers)
    assert len(sent) == requests and len(result.text.split()) == 3
    assert [each["speaker"] for each in result.segments] == (list("ABA") if speakers else [])
    np.testing.assert_allclose([each["start"] for each in result.segments], [1, 3, 12] if speakers else [], atol=0.4)


def test_a_faint_trace_of_the_other_side_is_not_sent_but_a_faint_voice_is(call):
    """The trace is reversed in time, so that no canceller can take it out."""
    x = call.copy()
    x[12 * RATE : 15 * RATE, 1] += call[3 * RATE : 6 * RATE, 1][::-1] // 30
    x[17 * RATE : 19 * RATE, 1] += call[3 * RATE : 5 * RATE, 1] // 15
    assert utterances_in(x) == [("A", 1), ("B", 3), ("A", 12), ("B", 17)]


def utterances_in(x):
    config = Config(audio=True, split=True)
    queued = Utterances(config, RECORDING_RULES)
    queued.add(Processor(config).process(x))
    return [(each.speaker, round(each.spoken.start / 100)) for each in queued.queue]


def test_a_faint_trace_is_not_sent_though_the_line_makes_it_over_a_second_late(call):
    x = call.copy()
    late = 12 * RATE // 10
    x[12 * RATE + late : 15 * RATE + late, 1] += call[3 * RATE : 6 * RATE, 1][::-1] // 30
    assert utterances_in(x) == [("A", 1), ("B", 3), ("A", 12)]


def test_the_first_word_of_a_faint_side_is_sent_though_it_comes_as_soon_as_that(call):
    x = call.copy()
    x[3 * RATE : 7 * RATE, 1] = call[8 * RATE : 12 * RATE, 1]
    x[47 * RATE // 10 : 55 * RATE // 10, 1] += call[35 * RATE // 10 : 43 * RATE // 10, 1] // 20
    assert utterances_in(x) == [("A", 1), ("B", 5), ("A", 12)]


@pytest.mark.parametrize("whole", [True, False])
def test_with_one_talker_the_upstream_gets_what_it_gets_with_no_split(whole):
    x = np.pad(soundfile.read(TWO.parent / "array.flac", dtype="int16")[0], ((0, 2 * RATE), (0, 0)))
    (plain, before), (split, after) = (heard(x, 320, each, whole) for each in (False, True))
    np.testing.assert_array_equal(np.concatenate(split), np.concatenate(plain))
    assert [when for _, when in before] == [when for _, when in after]
    assert {segment["speaker"] for result, _ in after for segment in result.segments} == {"A"}


def test_what_was_answered_before_a_second_talker_came_is_not_sent_again(call):
    later = np.concatenate([call[11 * RATE :], call[: 9 * RATE]])
    sent, results = heard(later, 320, whole=False)
    assert len(sent) == 3 and [result.segments[0]["speaker"] for result, _ in results] == list("AAB")


def test_after_many_flushes_no_word_is_lost_and_the_times_are_the_audios(call):
    results, _ = transcribed(Listener("words"), [call[-1600:], None] * 150 + [*pieces(call, 3200), None])
    times = [[word["start"], word["end"]] for result, _ in results for word in result.words]
    np.testing.assert_allclose(np.subtract(times, 15), [[1, 4], [3, 7], [12, 15]], atol=0.35)


def test_sound_that_is_never_answered_is_not_held_for_ever(rng):
    x = rng.normal(0, 3, (2 * RATE, 2))
    x[8000:8032] *= 1000
    results, transcriber = transcribed(Listener("words"), [x.astype(np.int16)] * 150)
    assert not results and 0 < len(transcriber._session._utterances.queue) < 50


def test_words_that_were_recognized_before_a_failure_are_given(call):
    class Failing(Listener):
        async def _transcribe(self, *given):
            if self.sent:
                raise RecognizerError("It is down.")
            return await super()._transcribe(*given)

    results, transcriber = transcribed(Failing("words"), [call])
    assert [result.text for result, _ in results] == ["1."]
    with pytest.raises(RecognizerError, match="down"):
        asyncio.run(transcriber.end_utterance())


def test_a_very_quiet_side_is_heard_under_the_other_once_it_has_spoken_alone(call):
    x = call.copy()
    x[8 * RATE : 11 * RATE, 1] += call[3 * RATE : 6 * RATE, 1] // 40
    x[12 * RATE + 8000 : 14 * RATE, 1] += call[3 * RATE : 4 * RATE + 8000, 1] // 40
    queued = Utterances(Config(audio=True), RECORDING_RULES)
    queued.add(Processor(Config(audio=True, split=True)).process(x[15 * RATE // 2 :] * np.int16(2)))
    assert max(each.spoken.stop for each in queued.queue if each.speaker == queued.queue[0].speaker) > 620


@pytest.mark.parametrize("texts", [("One, two.", "Three, four."), ("One, two!", "- Three, four.")])
def test_each_word_is_in_one_segment_wherever_its_time_falls(texts):
    succession = Succession()
    for speaker, start in ("A", 0), ("B", 1000):
        succession.add(Utterance(speaker, start, end=start + 300), 3)
    times = {"one": (0, 0.5), "two": (1, 1), "three": (2, 2.5), "four": (4.5, 5)}
    words = [{"word": word, "start": start, "end": end} for word, (start, end) in times.items()]
    segments = [{"start": 0.4, "end": 1, "text": texts[0]}, {"start": 1, "end": 4, "text": texts[1]}]
    labelled = succession.labelled(Result(" ".join(texts), True, words, segments)).segments
    said = [(each["speaker"], word) for each in labelled for word in re.findall(r"\w+", each["text"].lower())]
    assert said == list(zip("AAAB", times, strict=True))


def test_every_way_to_a_transcript_has_the_speakers(server, two):
    first, second = SAID.split("\n")
    answer = server.http.post("/v1/transcribe", content=TWO.read_bytes()).json()
    a, b = answer["segments"]
    assert (a["speaker"], b["speaker"]) == ("A", "B") and a["start"] < b["start"] < a["end"] < b["end"]
    assert answer["utterances"] == [a["text"], b["text"]] and answer["text"] == " ".join(answer["utterances"])
    mono = server.http.post("/v1/transcribe?split=false", content=TWO.read_bytes()).json()
    errors = word_errors(first, a["text"]) + word_errors(second, b["text"])
    assert "segments" not in mono and errors < 0.5 * word_errors(SAID, mono["text"])
    assert run("transcribe", TWO).stdout.decode() == f"A: {a['text']}\nB: {b['text']}\n"

    def created(form):
        return sdk(server).audio.transcriptions.create(file=TWO, model="any", response_format=form)

    assert [(each.speaker, each.text) for each in created("diarized_json").segments] == [
        ("A", a["text"]),
        ("B", b["text"]),
    ]
    assert re.findall("^([AB]): ", created("srt"), re.MULTILINE) == re.findall("<v (.)>", created("vtt")) == ["A", "B"]
    stream = converse(server, pieces(two.tobytes(), 2560), "sample_rate=16000&channels=4&output=text")
    live = [segment for final in stream.of("final") for segment in final.get("segments", [])]
    assert [segment["speaker"] for segment in live] == ["A", "B"] and stream.of("partial")
    assert abs(live[1]["start"] - b["start"]) < 0.5 and "batteries" in live[1]["text"]
    vosk = converse(server, [encoded(two), '{"eof" : 1}'], "", end=False, path="/vosk").messages
    assert all(word in " ".join(message.get("text", "") for message in vosk) for word in ("launch", "batteries"))


def test_one_talker_at_an_array_is_printed_with_no_label():
    assert b":" not in run("transcribe", TWO.parent / "array.flac").stdout


def test_a_vosk_upstream_hears_each_talker_too(server, tmp_path):
    with Server(tmp_path, "--upstream", f"{server.ws_url}/vosk") as front:
        a, b = front.http.post("/v1/transcribe", content=TWO.read_bytes()).json()["segments"]
    assert "launch" in a["text"] and "batteries" in b["text"] and 2 < b["start"] < a["end"]


def test_words_under_the_wrong_label_are_errors():
    said = ["one two three", "four five"]
    assert labelled_errors(said, said[::-1], False) == 0
    assert labelled_errors(said, ["one two", "three four five"], False) == 2
    assert labelled_errors(said, ["one two three four five"], False) == 4
    assert labelled_errors(said, [*said, "six"], False) == 1


def test_evaluate_scores_a_conversation_from_its_segments(tmp_path):
    first, second = SAID.split("\n")
    tables = {
        "wav.scp": f"talk {TWO}\n",
        "segments": "a talk 0.5 5.5\nb talk 2.3 8\n",
        "utt2spk": "a ann\nb bob\n",
        "text": f"a {first}\nb {second}\n",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    scores = json.loads(run("evaluate", tmp_path, "--split", "--json").stdout)
    assert scores["talkers_right"] == 1 and scores["labelled"] == scores["split"]
    assert scores["split"]["value"] < 0.5 * min(scores["alone"]["value"], scores["mono"]["value"])
    (tmp_path / "utt2spk").write_text("a ann\nb ann\n")
    assert "several speakers" in run("evaluate", tmp_path, "--split").stderr


def test_whisper_gets_the_labels_and_the_words_of_a_real_call(corpora, tmp_path):
    calls = corpora / "calls-dev"
    name, path = (calls / "wav.scp").read_text().split()[:2]
    (tmp_path / "wav.scp").write_text(f"{name} {calls / path}\n")
    for table in ("segments", "utt2spk", "text"):
        (tmp_path / table).write_text("".join(re.findall(f"^{name}.*\n", (calls / table).read_text(), re.MULTILINE)))
    with whisper_server("openai", tmp_path) as url:
        done = run("evaluate", tmp_path, "--split", "--json", "--upstream", url, "--upstream-language", "en")
    scores = json.loads(done.stdout)
    alone, split, labelled = (scores[name]["value"] for name in ("alone", "split", "labelled"))
    assert scores["talkers_right"] == 1 and split < alone + 3 and labelled < split + 5

"""What an upstream is sent of sound that the speech probability doubts."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import voices, withholding
from benchmarks.signals import RATE
from evenvoice import Config, Processor
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.recognizers.base import RecognitionOptions, Result, joined
from evenvoice.recognizers.languages import join_texts
from evenvoice.recognizers.segmentation import utterances
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.transcriber import Transcriber


def run(x, whole=False, message=1600, doubt=None, gain=1, **settings):
    """The start and end of each request. From the second `doubt` on, `speech` is 0, and the audio has that `gain`."""

    async def transcribe(samples, *_):
        return Result("-", final=True, words=[{"word": "-", "start": 0, "end": len(samples) / RATE}])

    async def stream():
        config, options, results, done = Config(audio=True), RecognitionOptions(whole), [], 0
        pieces = utterances.PieceSession(transcribe, RecognizerSettings(**settings), config, options)
        session, processor = Transcriber(pieces, None, config, options), Processor(config)
        for frames in stream_utterance(processor, np.split(x, range(message, len(x), message)), whole):
            believed = doubt is None or done + np.arange(len(frames)) < 100 * doubt
            audio = frames.audio * np.float32(1 if np.all(believed) else gain)
            results += await session.accept(replace(frames, speech=frames.speech * np.array(believed), audio=audio))
            done += len(frames)
        return joined([*results, await session.end_utterance()])

    result = asyncio.run(stream())
    spans = [(word["start"], word["end"]) for word in result.words]
    assert sum(end - start for start, end in spans) + result.withheld == pytest.approx(len(x) / RATE, abs=0.01)
    return spans


def covered(spans, start, end):
    return sum(max(min(end, b) - max(start, a), 0) for a, b in spans) > end - start - 0.01


def hiss(rng, seconds, level=0.002):
    return rng.normal(0, level, round(seconds * RATE))


def tune(rng, seconds):
    """Plucked notes, four a second."""
    t = np.arange(RATE // 4) / RATE
    notes = 220 * 2 ** (rng.integers(0, 24, 4 * seconds) / 12)
    return (
        np.concatenate([sum(np.sin(2 * np.pi * k * f * t) for k in (1, 2, 3)) * np.exp(-14 * t) for f in notes]) / 100
    )


@pytest.fixture(scope="module")
def sentence(speech):
    return speech[4800:-8000] / 32768


@pytest.mark.parametrize("whole", [True, False], ids=["upload", "live"])
@pytest.mark.parametrize("kind", ["rumble", "song", "whisper", "word", "quiet"])
def test_speech_is_sent_even_if_the_speech_probability_is_nil(sentence, rng, kind, whole):
    said = {"song": voices.sung, "whisper": voices.whispered}.get(kind, lambda x, _: x)(sentence, rng)
    said = {"word": said[:6400], "quiet": said / 18}.get(kind, said)
    x = np.pad(said, 2 * RATE)
    x += hiss(rng, len(x) / RATE, said.std() / (2 if kind == "word" else 10))
    if kind == "rumble":
        x = (x + 4 * said.std() * voices.rumble(len(x), rng)) / 4
    assert covered(run(x, whole, doubt=0), 2.1, 1.8 + len(said) / RATE)


def test_live_speech_far_under_an_engines_rumble_is_sent(corpora):
    """The speech probability misses these altogether."""
    clips = list(withholding.spoken("rumble"))
    for clip in (clips[n] for n in (80, 82, 87)):
        assert covered(run(clip.stream), clip.start / RATE + 0.2, clip.end / RATE - 0.3)


def test_a_quiet_party_after_a_loud_one_and_the_end_of_a_sentence_go_however_the_stream_is_cut(sentence, rng):
    x, length = np.pad(np.concatenate([sentence, np.zeros(2 * RATE), sentence / 18]), 2 * RATE), len(sentence) / RATE
    x += hiss(rng, len(x) / RATE, 0.0003)
    first, second = spans = run(x, doubt=4)
    assert covered([first], 2.1, 1.8 + length) and covered([second], 4.1 + length, 3.8 + 2 * length)
    assert run(x, message=333, doubt=4) == run(x, message=len(x), doubt=4) == spans


@pytest.mark.parametrize("whole", [True, False], ids=["upload", "live"])
def test_silence_steady_noise_clicks_and_a_noise_that_sets_in_are_withheld(rng, whole):
    clicks = hiss(rng, 5)
    clicks[RATE // 2 :: RATE] = 0.3
    sounds = [np.zeros(RATE), hiss(rng, 5, 0.05), voices.rumble(5 * RATE, rng) / 10, clicks]
    for x in [*sounds, np.append(hiss(rng, 3), hiss(rng, 3, 0.02)), np.zeros(100)]:
        assert run(x, whole, doubt=0) == []


def test_music_does_not_hold_back_the_words_of_a_command(sentence, rng):
    x, end = tune(rng, 24), 10 + len(sentence) / RATE
    x[10 * RATE :][: len(sentence)] += sentence
    (closed,) = (b for a, b in run(x, doubt=end) if a < 10 < b)
    assert end - 0.3 < closed < end + 1.5


def test_a_voice_that_the_front_end_removed_neither_opens_an_utterance_nor_holds_one_open(sentence):
    length = len(sentence) / RATE
    ((_, end),) = run(np.tile(sentence, 3), doubt=length, gain=1e-3)
    assert end < length + 1.1


def test_an_operator_can_have_everything_sent(sentence, rng):
    x = np.concatenate([hiss(rng, 33), sentence, hiss(rng, 3)])
    assert run(x, whole=True, withhold=False) == [(0, round(len(x) / RATE, 3))]
    noise, spoken, rest = spans = run(x, withhold=False)
    assert covered(spans, 0, len(x) / RATE)
    assert noise[1] < 31 and spoken[1] < 35 + len(sentence) / RATE < rest[1]


@pytest.mark.parametrize(
    ("texts", "whole"),
    [
        (["Hello.", "", "World"], "Hello. World"),
        (["今天,", "我们去", "ＯＫ"], "今天,我们去ＯＫ"),  # noqa: RUF001
        (["そうです。", "3時に"], "そうです。3時に"),
        (["안녕", "하세요"], "안녕 하세요"),
    ],
)
def test_texts_are_joined_as_their_script_is_written(texts, whole):
    assert join_texts(texts) == whole


def test_numbered_speakers_of_two_answers_are_kept_apart():
    def answer(*labels):
        return Result("-", final=True, segments=[{"speaker": label} for label in labels])

    whole = joined([answer("SPEAKER_00", "SPEAKER_01"), answer("SPEAKER_00", "SPEAKER_02", "SPEAKER_00")])
    assert [each["speaker"][-2:] for each in whole.segments] == ["00", "01", "03", "02", "03"]

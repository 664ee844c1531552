"""The reason for the project: a real recognizer errs less behind it. Run on a part of the development speech."""

import json
from dataclasses import replace

import numpy as np
import pytest

from evenvoice import Config
from evenvoice.cli.evaluate import make_trial
from evenvoice.evaluation.comparison import Condition, compare, groups_of
from evenvoice.evaluation.mixing import add_noise
from evenvoice.evaluation.scoring import error_rate, grouped_error_rate, unit_of, word_errors, words
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.io.corpora.utterance import by_speaker
from evenvoice.recognizers.settings import RecognizerSettings
from in_process import run

ROOM = "rooms-dev/college-house-living-room-left.flac"
ALL_AS_JSON = ["--focus", "all", "--json", "--jobs", 1]  # Each worker takes seconds to start.


def evaluate(corpus, utterances, folder, *flags):
    for name, field in {"wav.scp": "path", "text": "text", "utt2spk": "speaker"}.items():
        (folder / name).write_text("".join(f"{u.key} {getattr(u, field)}\n" for u in utterances))
    return run("evaluate", folder, "--lm", corpus / "lm.arpa", "--dictionary", corpus / "words.dict", *flags)


def test_the_gain_in_noise_is_kept(corpora, tmp_path):
    an4 = corpora / "an4-dev"
    utterances = [u for speaker in by_speaker(list_utterances(an4))[::4] for u in speaker]
    noise = ["--noise-file", corpora / "noise/rain.flac", "--snr", 10]
    clean, noisy = json.loads(
        evaluate(an4, utterances, tmp_path, *noise, *ALL_AS_JSON, "--insertion-penalty", 1e-5).stdout
    )
    assert noisy["targets"]["classic"]["rate"]["value"] < 0.7 * noisy["alone"]["value"]
    assert noisy["targets"]["classic"]["change"]["high"] < 0
    assert clean["targets"]["classic"]["change"]["value"] < 3


def test_the_gain_in_a_room_is_kept(corpora):
    """Not through the command, which would also decode the dry speech."""
    an4, room = corpora / "an4-dev", corpora / ROOM
    utterances = [u for speaker in by_speaker(list_utterances(an4))[::4] for u in speaker]
    recognizer = RecognizerSettings(lm=an4 / "lm.arpa", dictionary=an4 / "words.dict", insertion_penalty=1e-5)
    trial = make_trial(recognizer, Config(), "all", prime=False, verbatim=False, noise_file=None, room_file=room)
    (wet,) = compare(trial, groups_of(utterances), [Condition(room=True)], 1, lambda: None, pytest.fail)
    assert wet.targets["classic"].rate.value < 0.85 * wet.alone.value


def test_the_gain_on_single_words_is_kept_live_and_primed(corpora, tmp_path):
    commands, rates = corpora / "commands-dev", {}
    for name, field in {"wav.scp": "path", "text": "text"}.items():
        (tmp_path / name).write_text("".join(f"{u.key} {getattr(u, field)}\n" for u in list_utterances(commands)[::4]))
    for flags in ([], ["--prime"]):
        (row,) = json.loads(
            run("evaluate", tmp_path, "--grammar", commands / "words.gram", *ALL_AS_JSON, *flags).stdout
        )
        rates[bool(flags)] = row["targets"]["classic"]["rate"]["value"]
        assert rates[bool(flags)] < 0.85 * row["alone"]["value"]
    assert rates[True] < rates[False]


def test_the_gain_on_children_is_kept(corpora, tmp_path):
    children = corpora / "children-dev"
    utterances = [u for speaker in by_speaker(list_utterances(children))[::5] for u in speaker]
    (row,) = json.loads(evaluate(children, utterances, tmp_path, *ALL_AS_JSON, "--insertion-penalty", 1e-10).stdout)
    assert row["targets"]["classic"]["change"]["value"] < -6


def test_evaluate_prints_a_table_and_reports_a_bad_file(corpora, tmp_path):
    first, second = list_utterances(corpora / "an4-dev")[:2]
    listed = [first, replace(second, path="missing.wav")]
    done = evaluate(corpora / "an4-dev", listed, tmp_path, "--room-file", corpora / ROOM, "--jobs", 1)
    assert (done.returncode, f"warning: {second.key}: Cannot read" in done.stderr) == (1, True)
    assert done.stdout.decode().splitlines()[3].split()[:3] == ["as", "recorded", "1"]
    assert done.stdout.decode().splitlines()[4].split()[:2] == ["classic,", "near"]
    assert done.stdout.decode().splitlines()[5].split()[:4] == ["in", "the", "room", "1"]
    assert b"the data cannot tell" in done.stdout


def test_word_errors():
    assert word_errors("It's one, two <noise> THREE.", "it's one too three four") == 2
    assert (word_errors("", "a b"), word_errors("a b c", "")) == (2, 3)


@pytest.mark.parametrize(
    ("said", "heard", "errors"),
    [
        ("HE SAID STOP", "He said, 'Stop.'", 0),
        ("TWO ONE FIVE NINE", "2, 1, 5-9", 0),
        ("TWO ONE FIVE NINE", "2169", 1),
        ("ONE", "1.", 0),
        ("TEN POINT FIVE PERCENT IN NINETEEN EIGHTY", "10.5% in 1980", 0),
        ("MISTER GREY DOES NOT LIKE THE COLOUR", "Mr. Gray doesn\u2019t like the color.", 0),
    ],
)
def test_english_is_scored_by_what_was_said_not_by_how_it_is_written(said, heard, errors):
    assert word_errors(said, heard, english=True) == errors


def test_verbatim_words_keep_their_marks_and_lose_their_quotes():
    assert words("'नमस्ते,' sagte er: \u201eSchön\u201c") == ["नमस्ते", "sagte", "er", "schön"]


@pytest.mark.parametrize("english", [False, True])
@pytest.mark.parametrize(
    ("said", "heard", "errors", "count", "unit"),
    [
        ("我明天坐火车去北京。", "我 明天 坐汽车 去北京", 1, 9, "characters"),
        ("我有25个USB", "我有 26 个 usb", 1, 8, "characters"),
        ("コーヒーを飲みます", "コーヒーを読みます", 1, 9, "characters"),
        ("ฉันกินข้าว", "ฉันกินขาว", 1, 10, "characters"),
        ("वह दिन अच्छा था", "वह दान अच्छा थी", 2, 4, "words"),
        ("мой дом 25", "мои дом 25", 1, 3, "words"),
        ("나는 학교에 간다", "나는 학교에 갔다", 1, 3, "words"),
        ("má tôi ở nhà", "mà tôi ở nhà", 1, 4, "words"),
        ("she wrote दिन on the wall", "she wrote दान on the wall", 1, 6, "words"),
        ("we flew to 北京 last week", "we flew to 南京 last week", 1, 6, "words"),
    ],
)
def test_each_script_is_scored_by_its_own_unit_and_keeps_its_marks(said, heard, errors, count, unit, english):
    assert word_errors(said, heard, english=english) == errors
    assert (len(words(said, english=english)), unit_of([said, ""])) == (count, unit)


def test_english_rules_still_settle_a_borrowed_word():
    assert word_errors("we met at the café at ten", "We met at the cafe at 10.", english=True) == 0


def test_the_interval_is_the_binomial_one_for_independent_words_and_wider_for_speakers(rng):
    errors = rng.random(2000) < 0.2
    rate = error_rate(errors, np.ones(2000))
    assert (rate.high - rate.low) / 2 == pytest.approx(196 * np.sqrt(0.2 * 0.8 / 2000), rel=0.1)
    grouped = grouped_error_rate(np.sort(errors), np.ones(2000), np.arange(2000) // 100)
    assert grouped.high - grouped.low > 5 * (rate.high - rate.low)


def test_noise_is_mixed_in_at_the_snr(rng):
    takes = [rng.standard_normal(n) for n in (900, 50)]
    added = np.concatenate(add_noise(takes, rng.random(77), 6, 3)) - np.concatenate(takes)
    assert 10 * np.log10(np.mean(np.concatenate(takes) ** 2) / np.mean(added**2)) == pytest.approx(6)

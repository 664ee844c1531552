"""`focus="near"`: whom it keeps, whom it drops, and what it learns from."""

import json

import numpy as np
import pytest
import soundfile

import rigs
from benchmarks import turns, whisper
from benchmarks.corpora import Condition, bystanders, positions
from benchmarks.signals import RATE
from evenvoice import Config, Filter, Processor
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.evaluation.mixing import add_room
from evenvoice.evaluation.scoring import word_errors
from support import SAMPLE, decibels, made_up_room, process, speakers_of, whisper_weights

FIRST, TALKER, LAST = slice(50, 350), slice(450, 1350), slice(1500, 2150)  # Frames, clear of the changes.


def scene_of(voice, other_voice, near, far):
    """A bystander talks for 22 s, 12 dB under a talker who speaks from the 4th second to the 14th.

    `near` and `far` are their impulse responses.
    """
    talker = np.pad(add_room([voice[: 10 * RATE]], near)[0], (4 * RATE, 8 * RATE))
    other = add_room([other_voice[: len(talker)]], far)[0]
    return talker, other * voice.std() / other.std() / 4


@pytest.fixture(scope="module")
def scene():
    """Two synthetic voices in a made-up room, so that the basic behaviour needs no corpora."""
    rng = np.random.default_rng(0)
    far = made_up_room(rng, 0.5)  # A DRR of -3 dB.
    near = made_up_room(rng, 0.5)
    near[0] *= 3.5  # A DRR of 8 dB, as at arm's length.
    voice, other_voice = (rigs.LEVEL * np.resize(each, 22 * RATE) for each in rigs.voices())
    return scene_of(voice, other_voice, near, far)


@pytest.fixture(scope="module")
def real_scenes(corpora):
    """Four pairs of real voices, each in another measured room."""
    voices = list(speakers_of(corpora / "sentences-dev").values())
    return [scene_of(voices[index], bystanders()[index], *positions(index)) for index in range(4)]


def during(frames, audio, rate=RATE):
    return audio[frames.start * rate // 100 : frames.stop * rate // 100]


@pytest.mark.parametrize("preset", ["sphinx", "kaldi", "telephone", "lhotse"])
@pytest.mark.parametrize("target", ["classic", "neural"])
def test_once_the_talker_has_spoken_the_bystander_is_gone(scene, preset, target):
    every, near = (
        process(sum(scene), preset=preset, sample_rate=RATE, target=target, audio=True, features="fbank", focus=focus)
        for focus in ("all", "near")
    )
    rate = Config(preset=preset).output_rate
    last = slice(1900, 2150) if preset == "telephone" else LAST  # In a call, the bystander takes longer to learn.

    def contrast(frames):
        return decibels(during(TALKER, frames.audio, rate)) - decibels(during(last, frames.audio, rate))

    assert contrast(near) > contrast(every) + 15
    assert np.quantile(near.features[last].mean(1), 0.9) < np.quantile(every.features[last].mean(1), 0.9) - 3
    assert np.mean(near.speech[last] > 0.5) < 0.05 < 0.5 < np.mean(every.speech[last] > 0.5)
    assert np.mean(near.speech[TALKER] > 0.5) > 0.75


@pytest.mark.parametrize("fields", [{"noise": "none"}, {"noise": "vts0"}, {"features": "scale-cepstrum", "cmn": False}])
def test_it_works_with_other_noise_methods_and_features(scene, fields):
    every, near = (
        process(sum(scene), audio=True, focus=focus, **{"target": "classic"} | fields) for focus in ("all", "near")
    )
    assert decibels(during(LAST, near.audio)) < decibels(during(LAST, every.audio)) - 15
    assert np.abs(near.features[LAST] - every.features[LAST]).mean() > 0.2 * every.features.std(0).mean()


def test_the_bystander_is_turned_down_under_the_talkers_words_too(real_scenes):
    changes = []
    for talker, other in real_scenes:
        processor = Processor(Config(target="neural", noise="none", audio=True, focus="near"))
        x = talker + 1.6 * other
        processor.prime(x)
        changes.append(
            decibels(during(TALKER, processor.process(x).audio - talker)) - decibels(during(TALKER, x - talker))
        )
    assert np.mean(changes) < -1 and max(changes) < 0


def test_a_bystander_who_speaks_first_is_kept_live_and_dropped_when_primed(scene):
    processor = Processor(Config(target="neural", audio=True, focus="near"))
    processor.prime(sum(scene))
    primed, live = processor.process(sum(scene)), process(sum(scene), target="neural", audio=True, focus="near")
    assert np.mean(primed.speech[FIRST] > 0.5) < 0.05 < 0.5 < np.mean(live.speech[FIRST] > 0.5)
    assert decibels(during(FIRST, primed.audio)) < decibels(during(FIRST, live.audio)) - 20


@pytest.mark.parametrize("index", range(4))
def test_an_utterance_that_begins_with_the_talkers_word_keeps_it(real_scenes, index):
    talker, other = real_scenes[index]
    processor = Processor(Config(focus="near"))
    processor.process(talker + other)
    onset = np.argmax(np.abs(talker) > 0.3 * np.abs(talker).max()) - RATE // 20
    assert processor.process((talker + other)[onset:]).dropped[5:60].max() < 0.5


@pytest.fixture
def knowing(scene):
    """A state that knows the bystander."""
    processor = Processor(Config(focus="near"))
    processor.process(sum(scene))
    return json.loads(json.dumps(processor.state()))


def test_a_state_carries_the_bystander_but_not_for_good(scene, knowing):
    processor = Processor(Config(focus="near"), knowing)
    assert np.mean(processor.process(scene[1]).speech > 0.5) < 0.1
    for _ in range(16):
        processor = Processor(processor.config, processor.state())
        frames = processor.process(scene[1])
    assert not frames.dropped.any() and np.mean(frames.speech > 0.5) > 0.5


def test_silence_forgets_the_bystander_however_it_is_cut_into_utterances(knowing):
    hiss = np.random.default_rng(0).normal(0, 1e-4, 2 * RATE)
    state = knowing
    known = []
    for _ in range(4):
        processor = Processor(Config(focus="near"), state)
        processor.process(hiss)
        state = processor.state()
        known.append("remaining" in state["focus"])
    assert known[0] and not known[-1]


@pytest.mark.parametrize("index", range(4))
def test_a_user_who_was_taken_for_the_bystander_is_back_within_two_seconds(real_scenes, index):
    """The two profiles are swapped, which is the worst that a wrong decision can leave."""
    talker, other = real_scenes[index]
    processor = Processor(Config(focus="near"))
    processor.process(talker + other)
    state = processor.state()
    assert state["focus"]["remaining"] > 0
    wrong = Processor(processor.config, state | {"talker": state["others"], "others": state["talker"]})
    assert np.mean(wrong.process(talker[4 * RATE : 14 * RATE]).dropped[200:] > 0.5) < 0.02


def test_what_is_dropped_can_be_read_for_each_frame(scene):
    every, near = (process(sum(scene), focus=focus, deltas=1) for focus in ("all", "near"))
    np.testing.assert_allclose(near.speech + near.dropped, every.speech, atol=1e-6)
    assert not every.dropped.any() and np.mean(near.dropped[LAST] > 0.5) > 0.5
    each = Filter(Config(focus="near"))
    parts = []
    for block in np.array_split(sum(scene), 300):
        each(block)
        parts.append(each.frames.dropped)
    each.flush()
    np.testing.assert_array_equal(np.concatenate([*parts, each.frames.dropped]), near.dropped)


def test_it_forgets_everyone_when_it_is_told_to(scene, knowing):
    each = Filter(Config(focus="near"), knowing)
    each(scene[1][: 5 * RATE])
    assert each.frames.dropped.any()
    each.forget()
    assert not {"talker", "others", "focus"} & each.state().keys()
    each(scene[1][5 * RATE :])
    assert not each.frames.dropped.any()


def test_what_was_learned_from_a_bystander_who_came_first_is_soon_overruled(scene):
    def mean_after(focus, *parts):
        processor = Processor(Config(focus=focus))
        processor.process(np.concatenate(parts))
        return np.mean(processor.state()["mean"]["mean"])

    talker, other = scene
    near, every = (mean_after(focus, other, other, talker + other, talker + other) for focus in ("near", "all"))
    assert abs(near - mean_after("all", talker)) < 0.5 * abs(every - mean_after("all", talker))


def test_the_warp_the_mean_and_the_level_learn_from_the_talker_alone(scene):
    def drift(focus):
        processor = Processor(Config(focus=focus))
        processor.process(sum(scene)[: 16 * RATE])
        before = processor.state()
        processor.process(scene[1])
        after = processor.state()
        return np.abs(
            [
                after["warp"]["applied"] - before["warp"]["applied"],
                np.mean(after["mean"]["mean"]) - np.mean(before["mean"]["mean"]),
                np.log(after["snr"]["speech_power"] / before["snr"]["speech_power"]),
            ]
        )

    assert (drift("near") < 0.25 * drift("all")).all()


def assert_untouched(x):
    every, near = (process(x, target="neural", audio=True, focus=focus) for focus in ("all", "near"))
    assert decibels(near.audio - every.audio) - decibels(every.audio) < -100
    assert np.sum(near.speech > 0.5) == np.sum(every.speech > 0.5) > 0


@pytest.mark.parametrize("who", ["near", "far"])
def test_a_lone_talker_is_untouched(scene, who):
    talker, other = scene
    assert_untouched(talker if who == "near" else other)


def test_a_lone_talker_beside_a_fan_is_untouched():
    assert_untouched(soundfile.read(SAMPLE.parent / "samples/noise.flac")[0])


@pytest.mark.parametrize(
    ("name", "level"), [("w-near", 1), ("w-room-15", 1), ("w-room-15", 0.03), ("w-noise-5", 1), ("w-real-far", 1)]
)
def test_real_lone_talkers_are_untouched(corpora, name, level):
    for _, takes in list(Condition.named(name).speakers())[-4:]:
        assert_untouched(level * np.concatenate(takes[:5]))


@pytest.mark.parametrize("name", turns.WANTED)
def test_whoever_takes_part_in_the_conversation_is_kept(corpora, name):
    """docs/results.md has all ten talkers."""
    kept = turns.shares(turns.WANTED[name], range(5))
    assert np.median(kept) > 95 and sorted(kept)[1] > 80


def test_a_near_voice_that_was_there_first_is_heard_again_once_a_louder_one_has_gone(corpora):
    """Only its distance tells it from a television, and a talker's own colour can hide that."""
    script = [
        turns.Turn("user", "near", 0, 9),
        turns.Turn("other", "near", 8, 7, early=7),
        turns.Turn("user", "near", 0, 10),
    ]
    assert np.sort(turns.shares(script, range(10)))[1] > 80


@pytest.mark.parametrize("name", turns.UNWANTED)
def test_a_television_that_talked_under_the_user_stays_out(corpora, name):
    assert turns.shares(turns.UNWANTED[name], range(5)).mean() < 10


def test_whisper_errs_less_beside_a_bystander(corpora):
    """On the second utterance of some speakers, in wide-band audio and in a call."""
    whisper_weights()
    errors = np.zeros(3)
    for utterances, takes in list(Condition.named("w-bystander-8").speakers())[::2]:
        heard = [takes[1]]
        for preset in ("sphinx", "telephone"):
            processor = Processor(Config(preset=preset, sample_rate=RATE, target="neural", audio=True, focus="near"))
            processor.prime(takes[0])
            heard.append(at_rate(processor.process(takes[1]).audio, processor.config.output_rate, RATE))
        errors += [word_errors(utterances[1].text, whisper.hear("tiny", x), english=True) for x in heard]
    assert errors[1] < 0.8 * errors[0] and errors[2] < errors[0]


def test_a_television_that_was_heard_first_has_not_been_broken_in_on(corpora):
    """Each recording opens with it alone, and priming should drop it there wherever it is found at all."""
    found = kept = 0
    for _, takes in Condition.named("w-bystander-8").speakers():
        for take in takes[:3]:
            processor = Processor(Config(focus="near"))
            processor.prime(take)
            if processor.state().get("others", {}).get("weight", 0) > 10:
                found += 1
                kept += processor.process(take).dropped[20:140].mean() < 0.2
    assert found > 10 and kept < found / 5

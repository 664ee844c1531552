"""An echo that comes before its reference, a reference that is no echo's source, and what the user is told."""

import threading
import warnings

import numpy as np
import pytest
import soxr

from benchmarks.signals import LEVEL, RATE, at_level, heard_at, hiss
from evenvoice import AudioWarning, Config, Filter, Frames, Processor
from evenvoice.engine.front.playback import Playback
from support import decibels, made_up_room, pieces, process

PLAIN = {"layout": "MR", "noise": "none"}  # Only the front changes the sound.
LAST = slice(-4 * RATE, -RATE)

pytestmark = pytest.mark.filterwarnings("ignore::evenvoice.AudioWarning")


def near(x, seed=1):
    """The direct sound is 9 dB over the rest."""
    room = made_up_room(np.random.default_rng(seed), 0.4)
    return at_level(heard_at(x, np.append(2, room[1:])), LEVEL)


@pytest.fixture(scope="module")
def played(speech):
    """Twelve seconds that never repeat: the sample at three pitches."""
    return np.concatenate([soxr.resample(speech[4800:68800] / 32768, RATE, RATE * k) for k in (0.8, 1, 1.3)])[:192000]


def device(played, seconds):
    """The echo comes that long after its reference."""
    return np.column_stack([np.roll(near(played), round(seconds * RATE)) + hiss(0, len(played)), played])


def in_blocks(each, x, size=320):
    return np.concatenate([each(block) for block in pieces(x, size)])


def removed_db(x, out, span=LAST):
    return decibels(x[span, 0]) - decibels(out[span])


@pytest.mark.parametrize("seconds", [-0.9, -0.25, -0.02, -0.002, 0, 0.08, 0.9])
def test_an_echo_is_removed_whichever_comes_first_and_its_delay_and_erle_are_told(played, seconds):
    x = device(played, seconds)
    frames = process(x, audio=True, **PLAIN)
    assert len(frames.audio) == len(x) and removed_db(x, frames.audio) > 28 and not frames.warnings
    assert frames.echo_delay.shape == frames.erle_db.shape == frames.speech.shape
    assert frames.echo_delay[0] == 0 == frames.erle_db[0]
    np.testing.assert_allclose(frames.echo_delay[-400:-100], seconds, atol=0.001)
    assert frames.erle_db[-150] == pytest.approx(removed_db(x, frames.audio, slice(-3 * RATE, -24000)), abs=4)


def test_the_wait_and_the_readings_do_not_depend_on_the_cuts(played):
    x = np.concatenate([device(played, -0.1)[:64000], device(played, 0.1)[64000:112000]])
    whole, cut = (Processor(Config(audio=True, deltas=1, **PLAIN)) for _ in range(2))
    for _ in range(2):
        wanted, got = whole.process(x), Frames.join([*map(cut.push, np.array_split(x, 377)), cut.flush()])
        for name in ("audio", "echo_delay", "erle_db"):
            np.testing.assert_array_equal(getattr(got, name), getattr(wanted, name))
        assert len(got.audio) == len(x) and got.echo_delay[[350, -1]] == pytest.approx([-0.1, 0.1], abs=0.001)


def test_a_filter_waits_for_a_late_reference_only_while_it_must(played, speech):
    late, timely = device(played, -0.1)[: 6 * RATE], device(played, 0.1)[6 * RATE :]
    talker = np.column_stack([speech[:32000] / 32768, np.zeros(32000)])
    each, whole = Filter(Config(**PLAIN)), Filter(Config(**PLAIN))
    usual, first = each.delay, in_blocks(each, late, 333)
    assert removed_db(late, first, slice(-2 * RATE, None)) > 28 and 0.1 < (each.delay - usual) / RATE < 0.15
    rest = in_blocks(each, np.concatenate([timely, talker]), 333)
    assert each.delay == usual
    np.testing.assert_allclose(rest[-8000:], talker[-8000 - usual : -usual, 0], atol=1e-4)
    np.testing.assert_array_equal(whole(np.concatenate([late, timely, talker])), np.concatenate([first, rest]))


@pytest.mark.parametrize("lost", [np.s_[:3200], np.s_[:14000], np.s_[64000:65600], np.s_[64000:76000]], ids=str)
def test_played_audio_is_taken_sooner_when_the_microphone_has_lost_some(played, lost):
    x, each = np.delete(device(played, 0.05), lost, axis=0), Filter(Config(**PLAIN))
    usual = each.delay
    each.played(played, RATE)
    assert removed_db(x, in_blocks(each, x[:, 0])) > 28 and each.delay == usual


@pytest.mark.parametrize("seconds", [0, 0.01, 0.3])
@pytest.mark.parametrize("way", ["sidetone", "faint sidetone", "under the far end", "the far end's echo"])
def test_a_talker_whose_voice_comes_back_in_the_reference_is_left_alone(played, seconds, way):
    heard = near(played) + hiss(0, len(played))
    reference = {
        "sidetone": heard,
        "faint sidetone": heard / 10 + hiss(1, len(heard)),
        "under the far end": heard / 2 + at_level(played[::-1], LEVEL),
        "the far end's echo": np.roll(near(heard, seed=2), 80),  # With no delay, it would be a second microphone.
    }[way]
    x = np.column_stack([heard, np.pad(reference, (round(seconds * RATE), 0))[: len(heard)]])
    assert decibels(process(x, audio=True, **PLAIN).audio - heard) < decibels(heard) - 20


def test_the_echo_of_a_steady_noise_is_removed_before_its_reference(rng):
    x = device(0.05 * rng.standard_normal(6 * RATE), -0.05)
    assert removed_db(x, process(x, audio=True, **PLAIN).audio) > 28


def test_a_muted_microphone_stays_silent_and_no_echo_follows_it(played):
    x = device(played, 0.08)
    x[4 * RATE : 9 * RATE, 0] = 0
    out = process(x, audio=True, **PLAIN).audio
    assert decibels(out[5 * RATE : 8 * RATE]) < -60 and removed_db(x, out, slice(9 * RATE, 10 * RATE)) > 25


@pytest.mark.parametrize("way_in", [Processor, Filter])
def test_the_library_warns_once_of_a_reference_that_is_never_heard(played, way_in):
    x, each = np.column_stack([hiss(0, len(played)), played]), way_in(Config(**PLAIN))
    with warnings.catch_warnings(record=True, action="always") as caught:
        in_blocks(each, x) if way_in is Filter else each.push(x)
        each.flush()
    assert [(w.category, "never heard" in str(w.message), w.filename) for w in caught] == [
        (AudioWarning, True, __file__)
    ]


def test_the_queue_can_be_cleared_from_another_thread(monkeypatch):
    """The clearing is made to fall just after `take` has seen that there is audio."""
    queue, pop = Playback(), Playback._pop
    clearing = threading.Thread(target=queue.clear)

    def pop_after_clearing(self, most):
        if not clearing.ident:
            clearing.start()
            clearing.join(0.2)
        return pop(self, most)

    queue.add(np.ones(800, np.int16), RATE)
    monkeypatch.setattr(Playback, "_pop", pop_after_clearing)
    assert queue.take(160, RATE).all()
    clearing.join()
    assert not queue.take(160, RATE).any()

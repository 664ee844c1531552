"""Reverberation: what is learned of a room, and how much of it is taken out."""

import numpy as np
import pytest
import soundfile

from benchmarks.corpora import positions
from benchmarks.signals import LEVEL, at_level, heard_at, hiss
from benchmarks.turns import talkers
from evenvoice import Processor
from evenvoice.presets import MODELS
from support import PLAIN, decibels, made_up_room, process, speakers_of


def in_room(x, response):
    return at_level(heard_at(x, response), x.std())


def error_left(x, response, preset="sphinx"):
    """The squared error in log energies, less their mean, as a share of what it is with no processing."""

    def spectra(samples, **fields):
        found = process(samples, preset=preset, sample_rate=16000, features="fbank", **PLAIN | fields).features
        return np.logaddexp(found - np.quantile(found, 0.7, axis=0), -4)

    wet = in_room(x, response)
    after, before = (np.mean((spectra(wet, noise=noise) - spectra(x)) ** 2) for noise in ("vts", "none"))
    return after / before


def test_the_strength_that_is_learned_grows_with_the_reverberation_time(speech, rng):
    x, strengths = np.tile(speech / 32768, 2), []
    for seconds in (0.05, 0.3, 0.9):
        processor = Processor()
        processor.process(in_room(x, made_up_room(rng, seconds)))
        strengths.append(np.mean(processor.state()["room"]["strength"][:15]))
    assert (np.diff(strengths) > 0.3).all(), strengths


def test_a_made_up_room_is_partly_taken_out(speech, rng):
    assert error_left(process(speech, audio=True, target="classic", warp="none").audio, made_up_room(rng, 0.6)) < 0.7


@pytest.mark.parametrize("preset", MODELS)
def test_real_rooms_are_partly_taken_out(corpora, preset):
    voices, rooms = speakers_of(corpora / "an4-dev").values(), sorted(corpora.glob("rooms-dev/*.flac"))
    left = [error_left(x[:240000], soundfile.read(room)[0], preset) for x, room in zip(voices, rooms, strict=False)]
    assert np.mean(left) < 0.5, left


def test_the_equalizer_takes_little_from_a_voice_at_arms_length(corpora):
    """This one has its loudest vowels in a band that it cuts."""
    x = at_level(heard_at(talkers()[0][:320000], positions(0)[0]), LEVEL) + hiss(0, 320000)
    assert decibels(x[160000:]) - decibels(process(x, audio=True).audio[160000:]) < 2

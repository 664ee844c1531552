"""Three seconds after anything at all, an old processor does as well as a fresh one on the same audio."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.signal
import soundfile

from benchmarks.corpora import noises, other_voice
from benchmarks.devices import DIFFUSE_FROM, PLAYED_LEVEL, array_places, echo_of
from benchmarks.signals import LEVEL, RATE, amplitude, at_level, heard_at, hiss
from benchmarks.turns import talkers
from evenvoice import AudioWarning, Config, Processor
from evenvoice.engine.front.dereverberation import dereverberator
from front import as_complex, through
from support import decibels
from trainer.estimates import spectra_of

BEFORE, AFTER = 6 * RATE, 7 * RATE  # Samples with no upset.
JUDGED = slice(3 * RATE - AFTER, -RATE // 2)
PASSING = ["mute", "gate", "clip", "silence", "noise", "one dead"]
LASTING = ["gain", "slip", "move"]


def draws(count):
    """Upsets, each with its kind, seconds and size, and a cast. Hypothesis's draws would change with the source."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        kinds = rng.choice(PASSING + LASTING, rng.integers(1, 4))
        yield [(str(kind), rng.uniform(0.2, 8), rng.uniform(-1, 1)) for kind in kinds], int(rng.integers(10))


@dataclass
class Stretch:
    """A part of a recording, with what the upsets so far have made of the device."""

    span: slice
    kind: str = ""
    gain: float = 1
    slip: float = 0  # From -1 to 1.
    place: int = 0


def stretches(upsets):
    parts = [Stretch(slice(0, BEFORE))]
    for kind, seconds, size in [*upsets, ("", AFTER / RATE, 0)]:
        last = parts[-1]
        parts.append(
            Stretch(
                slice(last.span.stop, last.span.stop + round(seconds * RATE)),
                kind,
                gain=10 ** (size - 0.5) if kind == "gain" else last.gain,
                slip=size if kind == "slip" else last.slip,
                place=last.place + (kind == "move"),
            )
        )
    if upsets[-1][0] in LASTING:  # The three seconds count from the change itself.
        parts[-2].span = slice(parts[-2].span.start, parts[-2].span.start + AFTER)
        parts.pop()
    return parts


def upset(part, sound, background):
    """What the microphones, of shape (samples, microphones), give in a stretch."""
    x = sound * (part.kind != "silence") + background
    if part.kind == "gate":
        envelope = np.convolve(x[:, 0] ** 2, np.ones(320), "same")
        x = x * (envelope > np.quantile(envelope, 0.6))[:, None]
    if part.kind == "one dead":
        x[:, -1] = 0
    x = {"mute": 0 * x, "clip": 30 * x, "noise": x + 200 * hiss(1, x.shape)}.get(part.kind, x)
    return (part.gain * x).clip(-1, 1)


def fronted(x, layout):
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        return Processor(Config(layout=layout, audio=True, noise="none")).process(x).audio


@pytest.mark.parametrize(("upsets", "cast"), list(draws(20)))
def test_the_echo_canceller(corpora, upsets, cast):
    """A slip moves the echo to anywhere from 0.3 s before its reference to 0.5 s after it."""
    parts = stretches(upsets)
    length = parts[-1].span.stop
    played = at_level(other_voice(cast, length), PLAYED_LEVEL)
    echoes, background = [echo_of(played, cast + n) for n in range(2)], hiss(cast, (length, 1))
    x = np.zeros((length, 2))
    for part in parts:
        echo = np.roll(echoes[part.place % 2], round((0.1 + 0.4 * part.slip) * RATE))
        x[part.span, :1] = upset(part, echo[part.span, None], background[part.span])
        x[part.span, 1] = played[part.span] * (part.kind != "silence")
    judged = slice(JUDGED.start, -RATE)  # The last echo's reference may come after the end.
    old, fresh = (decibels(x[judged, 0]) - decibels(fronted(y, "MR")[judged]) for y in (x, x[-AFTER:]))
    assert old > max(min(fresh - 3, 30), 20)

    talker = at_level(talkers()[cast][: 4 * RATE], LEVEL * parts[-1].gain)
    x[-len(talker) :, 0] += talker
    old, fresh = (decibels((fronted(y, "MR")[-len(talker) :] - talker)[: 3 * RATE]) for y in (x, x[-AFTER:]))
    assert old < fresh + 3


def at_array(upsets, cast, microphones, noise_db):
    """A talker and noise from all sides, and the dry speech. A slip makes the last microphone up to 2 ms late."""
    parts, places = stretches(upsets), array_places(cast, microphones)
    length = parts[-1].span.stop
    dry, noise = np.resize(talkers()[cast], length), np.resize(soundfile.read(noises()[cast % 5])[0], length)
    sounds = [at_level(heard_at(dry, place), LEVEL) for place in places[:2]]
    around = sum(heard_at(np.roll(noise, 9000 * n), place[DIFFUSE_FROM:]) for n, place in enumerate(places))
    background = at_level(around, LEVEL * amplitude(noise_db)) + hiss(cast, around.shape)
    x = np.zeros_like(background)
    for part in parts:
        x[part.span] = upset(part, sounds[part.place % 2][part.span], background[part.span])
        x[part.span, -1] = np.roll(x[part.span, -1], round(32 * abs(part.slip)))
    return x, dry


def clarity_db(heard, dry):
    """The mean over the bins of the power that two frames of the dry speech explain, over the rest."""
    frames = np.stack([dry, np.roll(dry, 1, axis=1)], axis=2)
    adjoint = frames.conj().swapaxes(1, 2)
    explained = (frames @ np.linalg.solve(adjoint @ frames, adjoint @ heard[..., None]))[..., 0]
    return np.mean(decibels(np.abs(explained), axis=1) - decibels(np.abs(heard - explained), axis=1))


def spectrogram(x):
    return scipy.signal.stft(x[JUDGED], nperseg=512)[2][8:200]


def dereverberated(x):
    signal = np.ascontiguousarray(32768 * np.pad(x, ((0, 512), (0, 0))).T, np.float32)
    first = through(dereverberator(), spectra_of(signal, RATE))[:, 0]
    frames = np.fft.irfft(as_complex(first), 512) * np.sin(np.pi * (np.arange(512) + 0.5) / 512)
    return (np.pad(frames[:, :256], ((0, 1), (0, 0))) + np.pad(frames[:, 256:], ((1, 0), (0, 0)))).ravel()[: len(x)]


@pytest.mark.parametrize(
    ("stage", "noise_db", "most_loss_db"),
    [(dereverberated, -30, 2.5), (lambda x: fronted(x, "M" * x.shape[1]), -10, 2.5)],
    ids=["WPE", "WPE and the beam"],
)
def test_the_array(corpora, stage, noise_db, most_loss_db):
    """Which of the two does better in one scene is partly chance, so the mean has the closer bound."""
    losses = []
    for number, (upsets, cast) in enumerate(draws(24)):
        x, dry = at_array(upsets, cast, 2 + 2 * (number % 2), noise_db)
        old, fresh = (clarity_db(spectrogram(stage(y)), spectrogram(dry)) for y in (x, x[-AFTER:]))
        losses.append(fresh - old)
    assert max(losses) < most_loss_db and np.mean(losses) < 0.5, np.round(losses, 1)


def test_in_noise_speech_is_heard_again_soon_after_the_gain_is_turned_down(corpora):
    heard = []
    for cast in range(10):
        x = at_array([("gain", 1, -1)], cast, 2, -10)[0][:, 0]
        old, fresh = (Processor().process(y).speech[-500:] > 0.5 for y in (x, x[-AFTER:]))
        heard.append(np.mean(old[fresh]))
    assert np.mean(heard) > 0.85, heard

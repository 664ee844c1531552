"""What people record with, made from the page's two synthetic voices. Each rig is 12 s of (samples, channels)."""

from functools import cache

import numpy as np
import scipy.signal
import soundfile

from benchmarks.signals import RATE, amplitude
from support import ROOT, made_up_room, read_sample

LENGTH = 12 * RATE
LEVEL = 0.04
FIRST, SECOND = slice(RATE, 6 * RATE), slice(13 * RATE // 2, 23 * RATE // 2)  # When each of two people talks.


@cache
def voices():
    forecast = soundfile.read(ROOT / "service/evenvoice/server/page/samples/echo.flac")[0][:, 1]
    return [np.trim_zeros(x) / x.std() for x in (read_sample() / 32768, forecast)]


def late(x, seconds):
    return np.roll(x, round(seconds * RATE), axis=0)


class Studio:
    """Levels are in dB over a talker's."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def voice(self, who=0, *spans):
        x = np.zeros(LENGTH)
        for span in spans or (FIRST, SECOND):
            x[span] = LEVEL * np.resize(voices()[who], len(x[span]))
        return x

    def programme(self):
        return 2 * self.voice(1, slice(None))

    def hiss(self, channels=None, db=-40):
        return LEVEL * amplitude(db) * self.rng.standard_normal((LENGTH, channels) if channels else LENGTH)

    def music(self, db=0):
        """Chords and a drum."""
        time, x = np.arange(RATE // 2) / RATE, []
        for _ in range(LENGTH // len(time)):
            notes = 110 * 2 ** (self.rng.integers(0, 30, 3) / 12)
            chord = sum(np.sin(2 * np.pi * k * note * time) / k for note in notes for k in range(1, 7))
            x.append(chord * np.exp(-2 * time) + 2 * self.rng.standard_normal(len(time)) * np.exp(-12 * time))
        return LEVEL * amplitude(db) * np.concatenate(x) / np.std(x)

    def in_room(self, x, tail_db=-12, delay=0):
        tail = made_up_room(self.rng, 0.4)
        tail[:40] = 0
        response = np.pad(tail * amplitude(tail_db) / np.linalg.norm(tail), (delay, 0))
        response[delay] = 1
        return scipy.signal.fftconvolve(x, response / np.linalg.norm(response))[:LENGTH]

    def at_array(self, x, microphones=4, tail_db=0):
        return np.column_stack([self.in_room(x, tail_db, self.rng.integers(8)) for _ in range(microphones)])

    def array(self, microphones=4):
        return self.at_array(self.voice(), microphones) + self.at_array(self.hiss(db=-15), microphones, 3)

    def with_channel(self, channel, make):
        x = self.array()
        x[:, channel] = make(x)
        return x

    def board(self, played):
        talker, echo = self.array(), late(self.at_array(played / 2, tail_db=-10), 0.03)
        return np.column_stack([late(self.voice(), 0.02), talker + echo, played])

    def hat(self, microphones):
        played = self.programme()
        heard = self.array(microphones) + late(self.at_array(played / 2, microphones, tail_db=-10), 0.03)
        return np.column_stack([heard, np.zeros((LENGTH, 6 - microphones)), played, played])

    def microphone(self, x=None):
        return self.in_room(self.voice() if x is None else x) + self.hiss()

    def buzz(self):
        burst = self.rng.standard_normal(320) * np.exp(-np.arange(320) / 100)
        return 3 * LEVEL * np.resize(burst / burst.std(), LENGTH)

    def timecode(self):
        flips = np.column_stack([np.ones(LENGTH // 8), self.rng.random(LENGTH // 8) < 0.4])
        return 0.2 * (np.repeat(np.cumsum(flips) % 2, 4) - 0.5)

    def lapels(self):
        a, b = self.voice(0, FIRST), self.voice(1, SECOND)
        left, right = (
            self.microphone(own) + late(self.in_room(other, 0), 0.004) / 3 for own, other in ((a, b), (b, a))
        )
        return np.column_stack([left, right])

    def call(self):
        return np.column_stack([self.voice(0, FIRST), self.voice(1, SECOND) / 4]) + self.hiss(2, -50)

    def laptop(self, played):
        return np.column_stack([self.microphone(self.voice(0, FIRST)) + late(self.in_room(played / 2), 0.1), played])

    def film(self):
        left, right, surround = self.music(-5), self.music(-5), self.music(-8)
        rumble = scipy.signal.lfilter([0.02], [1, -0.98], self.hiss(db=10))
        return np.column_stack([left, right, self.voice(), rumble, surround, late(surround, 0.0004)])


def _beside_speech(studio, other):
    talker = studio.microphone()
    return np.column_stack([talker, other(talker) + studio.hiss()])


RIGS = {
    "four microphones": ("MMMM", Studio.array),
    "two microphones": ("MM", lambda s: s.array(2)),
    "a board that talks": ("NMMMMR", lambda s: s.board(s.programme())),
    "a board that plays music": ("NMMMMR", lambda s: s.board(s.music(6))),
    "a card with spare and doubled channels": (
        "RNMMMMNN",
        lambda s: s.board(s.programme())[:, [5, 5, 1, 2, 3, 4, 0, 0]] * [1, 1, 1, 1, 1, 1, 0, 0],
    ),
    "a HAT of six microphones": ("MMMMMMRN", lambda s: s.hat(6)),
    "a HAT of four, begun two channels off": ("RNMMMMNN", lambda s: np.roll(s.hat(4), 2, axis=1)),
    "an XVF3800 that sends its reference": ("NRMMMM", lambda s: s.board(s.programme())[:, [0, 5, 1, 2, 3, 4]]),
    "static on the first of four": ("NMMM", lambda s: s.with_channel(0, lambda x: s.hiss(db=6))),
    "a dead first of four": ("NMMM", lambda s: s.with_channel(0, lambda x: s.hiss(db=-60))),
    "a clipped first of four": ("NMMM", lambda s: s.with_channel(0, lambda x: (60 * x[:, 0]).clip(-1, 1))),
    "a copy among four": ("MMNM", lambda s: s.with_channel(2, lambda x: x[:, 1])),
    "an inverted one among four": ("MMMM", lambda s: s.with_channel(2, lambda x: -x[:, 2])),
    "two microphones and their processed sound": (
        "NMM",
        lambda s: np.column_stack([late(s.voice(), 0.03), s.array(2)]),
    ),
    "a guest's track beside an array": (
        "MMMMT",
        lambda s: np.column_stack([s.at_array(s.voice(0, FIRST)) + s.hiss(4), s.voice(1, SECOND)]),
    ),
    "a buzz on the right": ("MN", lambda s: _beside_speech(s, lambda talker: talker + s.buzz())),
    "timecode on the left": ("NM", lambda s: _beside_speech(s, lambda _: s.timecode())[:, ::-1]),
    "music on the right": ("MN", lambda s: _beside_speech(s, lambda _: s.music(3))),
    "dual mono": ("MN", lambda s: np.repeat(s.microphone()[:, None], 2, axis=1)),
    "two panned voices": (
        "TT",
        lambda s: np.outer(s.voice(0, FIRST), [0.8, 0.3]) + np.outer(s.voice(1, SECOND), [0.3, 0.8]),
    ),
    "two lapel microphones": ("TT", Studio.lapels),
    "a call": ("TT", Studio.call),
    "a call with a noisy line": ("TT", lambda s: s.call() * [1, 4] + np.outer(s.hiss(db=-12), [0, 1])),
    "a meeting's remote side on both tracks": ("MT", lambda s: s.laptop(s.voice(1, SECOND))),
    "a laptop that plays music": ("MR", lambda s: s.laptop(s.music(6))),
    "a film": ("NNMNNN", Studio.film),
}
"""The right layout, and how each is made."""


@cache
def rig(name, seed=0):
    x = np.rint(32767 * RIGS[name][1](Studio(seed)).clip(-1, 1)).astype(np.int16)
    x.flags.writeable = False
    return x

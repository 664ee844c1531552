"""What an upstream is not sent, and what noise it is sent, for docs/results.md.

About ten minutes. Whisper's transcripts are kept in build/, so a second run takes about one.
"""

import asyncio
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from benchmarks import voices
from benchmarks.corpora import noises, root
from benchmarks.listeners import hear
from benchmarks.pages import publish, table
from benchmarks.signals import RATE, amplitude, looped, quantized, whole_frames
from evenvoice import Config, Processor
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.evaluation.scoring import words
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.recognizers.base import RecognitionOptions, Result
from evenvoice.recognizers.segmentation import utterances
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.transcriber import Transcriber

SPOKEN = {"rumble": 110, "song": 50, "whispers": 50, "single words": 250, "a second party, 25 dB quieter": 50}
"""How many are made of each kind."""
_NOISE_CLIPS = 8
_WHOLE = 0.9
"""With a smaller share of its length sent, an utterance counts as cut."""
_MESSAGE = RATE // 10
_BEFORE = 3 * RATE  # Samples of noise before the speech.
_AFTER = 3 * RATE
"""Samples of background around the speech on a live stream."""
_MARGIN = RATE // 2
"""Samples of background on each side of the speech in an upload."""


class Clip(NamedTuple):
    """`start` and `end` are the speech's, in samples of `stream`."""

    text: str
    stream: np.ndarray
    start: int
    end: int

    @property
    def upload(self) -> np.ndarray:
        return self.stream[self.start - _MARGIN : self.end + _MARGIN]


@cache
def _read(path: Path) -> np.ndarray:
    return soundfile.read(path)[0]


def _trimmed(speech: np.ndarray) -> np.ndarray:
    """From the first to the last 10 ms that is within 25 dB of the loudest."""
    power = np.square(whole_frames(speech, 160)).mean(axis=1)
    first, last = np.flatnonzero(power > power.max() * 10**-2.5)[[0, -1]]
    return speech[160 * first : 160 * last + 160]


def _stretches(paths: Sequence[Path], rng: np.random.Generator) -> Callable[[int], np.ndarray]:
    noise = _read(paths[rng.integers(len(paths))])
    return lambda samples: looped(noise, samples, rng.integers(len(noise)))


def _mixed(text: str, speech: np.ndarray, noise: Callable[[int], np.ndarray], snr_db: float, level_db: float) -> Clip:
    """`level_db` is the mixture's, below full scale."""
    background = noise(_BEFORE + len(speech) + _AFTER)
    stream = np.pad(speech / speech.std(), (_BEFORE, _AFTER)) + background / background.std() / amplitude(snr_db)
    stream *= amplitude(level_db) / stream[_BEFORE:-_AFTER].std()
    return Clip(text, quantized(stream), _BEFORE, _BEFORE + len(speech))


def spoken(kind: str) -> Iterator[Clip]:
    rng = np.random.default_rng([1, *kind.encode()])
    sounds = noises() + noises("home")
    corpus = list_utterances(root() / ("commands-dev" if kind == "single words" else "sentences-dev"))
    short = [u for u in corpus if soundfile.info(u.path).duration < 7]
    for n in np.resize(rng.permutation(len(short)), SPOKEN[kind]):
        text = short[n].text
        speech = _trimmed(_read(short[n].path))
        level_db = rng.uniform(-40, -20)
        noise = _stretches([path for path in sounds if kind != "song" or path.stem == "music"], rng)
        if kind == "rumble":
            yield _mixed(text, speech, partial(voices.rumble, rng=rng), rng.uniform(-20, -5), level_db)
        elif kind == "song":
            yield _mixed(text, voices.sung(speech, rng), noise, rng.uniform(0, 10), level_db)
        elif kind == "whispers":
            yield _mixed(text, voices.whispered(speech, rng), noise, rng.uniform(5, 20), level_db - 15)
        elif kind == "single words":
            yield _mixed(text, speech, noise, rng.uniform(0, 10), level_db)
        else:
            quiet = _mixed(text, speech, noise, rng.uniform(10, 25), -45)
            loud = _trimmed(_read(short[n - 1].path))
            before = np.pad(loud / loud.std() / 10, (RATE, 0)) + np.resize(quiet.stream[:_BEFORE], RATE + len(loud))
            stream = quantized(np.append(before, quiet.stream[2 * RATE :]))
            yield Clip(text, stream, len(stream) - _AFTER - len(speech), len(stream) - _AFTER)


def unspoken(name: str) -> Iterator[Clip]:
    """Ten seconds live, and two to seven as an upload."""
    rng = np.random.default_rng([1, *name.encode()])
    made = {"hiss": rng.standard_normal, "rumble": partial(voices.rumble, rng=rng)}
    for _ in range(_NOISE_CLIPS):
        recorded = [path for path in noises() + noises("home") if path.stem == name]
        noise = made.get(name) or _stretches(recorded, rng)
        x = noise(10 * RATE)
        stream = quantized(x / x.std() * amplitude(rng.uniform(-45, -20)))
        yield Clip("", stream, _BEFORE, _BEFORE + round(rng.uniform(1, 6) * RATE))


def heard(samples: np.ndarray) -> list[str]:
    return words(hear("tiny", samples), english=True)


class Request(NamedTuple):
    samples: np.ndarray
    start: int  # In the stream.


async def _requests(x: np.ndarray, whole: bool) -> list[Request]:
    """What the service's own session sends, in the way that the service runs it."""
    sent, requests = [], []

    async def transcribe(samples: np.ndarray, *_: object) -> Result:
        sent.append(samples)
        return Result("-", final=True, words=[{"word": "-", "start": 0, "end": 0}])

    def note(results: list[Result]) -> None:
        requests.extend(Request(sent.pop(0), round(w["start"] * RATE)) for r in results for w in r.words)

    config = Config(audio=True)
    options = RecognitionOptions(whole=whole)
    session = Transcriber(
        utterances.PieceSession(transcribe, RecognizerSettings(), config, options), None, config, options
    )
    messages = np.split(x, range(_MESSAGE, len(x), _MESSAGE))
    for frames in stream_utterance(Processor(config), messages, whole):
        note(await session.accept(frames))
    note([await session.end_utterance()])
    return requests


def requests_of(clip: Clip) -> tuple[list[Request], list[Request]]:
    return asyncio.run(_requests(clip.upload, True)), asyncio.run(_requests(clip.stream, False))


def _fate(clip: Clip) -> tuple[bool, bool, bool]:
    """Whether the upload goes unsent, and whether the live speech goes unsent or is cut."""
    upload, live = requests_of(clip)
    overlaps = [max(min(r.start + len(r.samples), clip.end) - max(r.start, clip.start), 0) for r in live]
    share = sum(overlaps) / (clip.end - clip.start)
    return not upload, share == 0, 0 < share < _WHOLE


def _sent_noise() -> str:
    counts = []
    for name in ["hiss", "rumble", *(path.stem for path in noises() + noises("home"))]:
        uploads, live = np.sum([[bool(sent) for sent in requests_of(clip)] for clip in unspoken(name)], axis=0)
        counts.append(f"{name} {uploads} and {live}")
    opening = f"Of {_NOISE_CLIPS} clips of each noise with no speech, so many are sent as uploads and live"
    return textwrap.fill(f"{opening}: {', '.join(counts)}.", 120)


def main() -> None:
    rows = []
    for kind in SPOKEN:
        clips = [clip for clip in spoken(kind) if set(heard(clip.upload)) & set(words(clip.text, english=True))]
        rows.append([kind, len(clips), *np.sum([_fate(clip) for clip in clips], axis=0)])
    header = ["speech", "utterances", "upload unsent", "live, unsent", "live, cut"]
    publish("results.md", "withheld-speech", table(header, rows))
    publish("results.md", "sent-noise", _sent_noise())


if __name__ == "__main__":
    main()

"""Draw a sample of bounded size from a corpus of any size."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, zip_longest
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.samples import check_floats
from evenvoice.engine.spectrum.resample import Resampler, at_rate
from evenvoice.errors import AudioError, DataError
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.responses import from_direct_sound
from evenvoice.io.corpora.reading import CorpusReader
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.presets import Seconds

BUDGET: Seconds = 3600  # The most audio that training holds of one corpus. The models are small.
LONGEST_ROOM: Seconds = 1.2
_MOST_ROOMS = 2000
_LEAST_SPEECH: Seconds = 20  # In the first corpus.
_PIECE: Seconds = 20
_SHORTEST: Seconds = 0.5
_PEAK = 20000  # Pieces are brought to this peak, so that a quiet recording loses nothing as int16.

Piece = NDArray[np.int16]


class Material(NamedTuple):
    """All that training hears, at the preset's rate."""

    voices: Sequence[Piece]
    noises: Sequence[Piece] = ()
    rooms: Sequence[Floats] = ()


class Reporter(Protocol):
    def begin(self, stage: str, steps: int) -> None: ...
    def advance(self) -> None: ...
    def warn(self, message: str) -> None: ...


class Sources(NamedTuple):
    """The first corpus gives the GMMs, and so the reference speaker. All of them teach the band-gain network."""

    corpora: Sequence[Sequence[Utterance]]
    noises: Sequence[Utterance] = ()
    rooms: Sequence[Utterance] = ()


def gather(sources: Sources, rate: int, rng: np.random.Generator, reporter: Reporter) -> tuple[list[Piece], Material]:
    """The first corpus's pieces, and all the material, which includes them."""

    def sample(utterances: Sequence[Utterance]) -> list[Piece]:
        return sample_corpus(utterances, rate, rng, reporter.advance, reporter.warn) if utterances else []

    reporter.begin("Reading the corpora", sum(map(len, (*sources.corpora, sources.noises))))
    reference, *others = map(sample, sources.corpora)
    seconds = sum(map(len, reference)) / rate
    if seconds < _LEAST_SPEECH:
        raise DataError(
            f"The corpus holds {seconds:.1f} s of usable audio. Give at least {_LEAST_SPEECH:g} s, and better an hour."
        )
    noises = sample(sources.noises)
    rooms = read_rooms(sources.rooms, rate, reporter.warn) if sources.rooms else []
    for flag, given, usable in (("--noises", sources.noises, noises), ("--rooms", sources.rooms, rooms)):
        if given and not usable:
            raise DataError(f"No file of {flag} can be used. Give others, or leave {flag} out.")
    return reference, Material([*reference, *(piece for other in others for piece in other)], noises, rooms)


def sample_corpus(
    utterances: Sequence[Utterance],
    rate: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
    warn: Callable[[str], None],
) -> list[Piece]:
    """Pieces of up to 20 s at `rate`, from each speaker in turn. A file that cannot be read is reported and skipped.

    A speaker's short utterances are joined.
    """
    speakers = [[group[i] for i in rng.permutation(len(group))] for group in by_speaker(utterances)]
    speakers = [speakers[i] for i in rng.permutation(len(speakers))]
    turns = [utterance for turn in zip_longest(*speakers) for utterance in turn if utterance is not None]
    share = max(_PIECE, BUDGET / len(turns))  # The most seconds that one utterance gives.
    seconds = 0.0
    found: dict[str, list[Piece]] = {}
    stated = accumulate(min(u.end - u.start, share) if u.end < math.inf and not u.in_samples else 0 for u in turns)
    turns = [u for u, total in zip(turns, stated, strict=True) if total < BUDGET + share]  # Only these are decoded.
    with CorpusReader(turns) as reader:
        for utterance in turns:
            if seconds >= BUDGET:
                break
            try:
                for piece in _pieces(reader, utterance, rate, share):
                    seconds += len(piece) / rate
                    own = found.setdefault(utterance.speaker, [])
                    if own and len(own[-1]) + len(piece) <= _PIECE * rate:
                        own[-1] = np.concatenate([own[-1], piece])
                    else:
                        own.append(piece)
            except AudioError as error:
                warn(f"{utterance.key}: {error}")
            advance()
    return [piece for own in found.values() for piece in own]


def read_rooms(utterances: Sequence[Utterance], rate: int, warn: Callable[[str], None]) -> list[Floats]:
    """Impulse responses at `rate`, each from its direct sound on."""
    rooms = []
    with CorpusReader(utterances, InputOptions(channel=0)) as reader:  # A mix of two microphones is no response.
        for utterance in utterances[:: math.ceil(len(utterances) / _MOST_ROOMS)]:
            try:
                own_rate, samples = reader.read_whole(utterance, warn)
                response = at_rate(from_direct_sound(samples, own_rate), own_rate, rate)
                rooms.append(response[: round(LONGEST_ROOM * rate)])
            except AudioError as error:
                warn(f"{utterance.key}: {error}")
    return rooms


def _pieces(reader: CorpusReader, utterance: Utterance, rate: int, most: Seconds) -> list[Piece]:
    with reader.read(utterance) as (own_rate, blocks, _):
        resampler = Resampler(own_rate, rate)
        parts = []
        count = 0
        for block in blocks:
            check_floats(block)
            parts.append(resampler.push(block))
            count += len(parts[-1])
            if count >= most * rate:
                break
    samples = np.concatenate([*parts, resampler.push(np.empty(0), last=True)])[: round(most * rate)]
    pieces = np.array_split(samples, max(1, math.ceil(len(samples) / round(_PIECE * rate))))
    return [
        np.rint(piece * (_PEAK / np.abs(piece).max())).astype(np.int16)
        for piece in pieces
        if len(piece) >= _SHORTEST * rate and np.ptp(piece) > 1e-6
    ]

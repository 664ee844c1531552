"""Draw a sample of bounded size from a corpus of any size."""

from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.samples import check_floats
from evenvoice.engine.spectrum.resample import Resampler
from evenvoice.errors import AudioError, DataError
from evenvoice.io.corpora.listing import Utterance, by_speaker
from evenvoice.io.corpora.reading import UtteranceReader
from evenvoice.presets import Seconds

BUDGET: Seconds = 3600
"""The most audio that training holds. The models are small, and more would cost memory for little gain."""
LEAST: Seconds = 20
_PIECE: Seconds = 20
_SHORTEST: Seconds = 0.5
_PEAK = 20000
"""Pieces are brought to this peak, so that a quiet recording loses nothing as int16."""

Voice = NDArray[np.int16]


def sample_corpus(
    utterances: Sequence[Utterance],
    rate: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
    warn: Callable[[str], None],
) -> list[Voice]:
    """Pieces of up to 20 s at `rate`, from each speaker in turn. A file that cannot be read is reported and skipped."""
    speakers = [[group[i] for i in rng.permutation(len(group))] for group in by_speaker(utterances)]
    speakers = [speakers[i] for i in rng.permutation(len(speakers))]
    turns = [utterance for turn in zip_longest(*speakers) for utterance in turn if utterance is not None]
    share = max(_PIECE, BUDGET / len(turns))
    voices: list[Voice] = []
    seconds = 0.0
    with UtteranceReader() as reader:
        for utterance in turns:
            if seconds >= BUDGET:
                break
            try:
                pieces = _pieces(reader, utterance, rate, share)
            except AudioError as error:
                warn(f"{utterance.key}: {error}")
            else:
                voices += pieces
                seconds += sum(map(len, pieces)) / rate
            advance()
    if seconds < LEAST:
        raise DataError(
            f"The corpus holds {seconds:.1f} s of usable audio. Give at least {LEAST:g} s, and better an hour."
        )
    return voices


def _pieces(reader: UtteranceReader, utterance: Utterance, rate: int, most: Seconds) -> list[Voice]:
    own_rate, blocks = reader.read(utterance)
    resampler, parts, count = Resampler(own_rate, rate), [], 0
    for block in blocks:
        check_floats(block)
        parts.append(resampler.push(block))
        count += len(parts[-1])
        if count >= most * rate:
            break
    samples = np.concatenate([*parts, resampler.push(np.empty(0), last=True)])[: round(most * rate)]
    pieces = np.array_split(samples, max(1, -(-len(samples) // round(_PIECE * rate))))
    return [
        np.rint(piece * (_PEAK / np.abs(piece).max())).astype(np.int16)
        for piece in pieces
        if len(piece) >= _SHORTEST * rate and np.ptp(piece) > 1e-6
    ]

"""Train monophones from a flat start, by Viterbi EM."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.recognizers.hmm.acoustic import AcousticModel
from evenvoice.recognizers.hmm.graph import SILENCE, STATES_PER_PHONE, Graph, sentence_graph
from evenvoice.recognizers.hmm.language import Lexicon
from evenvoice.recognizers.hmm.takes import Take
from evenvoice.recognizers.hmm.viterbi import Indices, Path

FIRST_ROUNDS, SPLITS = 8, 3
"""Alignments with one Gaussian a state, and then doublings of that: 8 Gaussians in the end."""
_ROUNDS_PER_SPLIT = 2


class Lesson(NamedTuple):
    """A take that is long enough for its transcript, with that transcript's graph."""

    take: Take
    graph: Graph
    plain_states: Indices  # Those of the first pronunciations, between silences.


def make_lesson(phones: Sequence[str], lexicon: Lexicon, take: Take) -> Lesson | None:
    """None if a word is not in the dictionary, or the take has too few frames."""
    if not all(word in lexicon for word in take.words):
        return None
    spoken = [SILENCE, *(phone for word in take.words for phone in lexicon[word][0]), SILENCE]
    states = np.array(
        [STATES_PER_PHONE * phones.index(p) + k for p in spoken for k in range(STATES_PER_PHONE)], np.int32
    )
    return (
        Lesson(take, sentence_graph(phones, lexicon, take.words), states) if len(states) <= len(take.log_mel) else None
    )


def found(path: Path | None) -> Path:
    if path is None:
        raise RuntimeError("A lesson has no alignment, although it has frames for all of its states.")
    return path


def align(model: AcousticModel, lessons: Sequence[Lesson], xs: Sequence[Floats]) -> list[Path]:
    return [found(model.search(lesson.graph, x)) for lesson, x in zip(lessons, xs, strict=True)]


def improve(model: AcousticModel, lessons: Sequence[Lesson], xs: Sequence[Floats], rounds: int) -> AcousticModel:
    """Align and refit, in turn. Neither can lower the likelihood of the best paths."""
    for _ in range(rounds):
        alignments = [path.states for path in align(model, lessons, xs)]
        model = model.refit(xs, alignments).refit(xs, alignments)
    return model


def flat_start(
    phones: int, lessons: Sequence[Lesson], xs: Sequence[Floats], advance: Callable[[], None]
) -> AcousticModel:
    """One Gaussian a state, starting from each take shared evenly among its states."""
    even = [
        lesson.plain_states[np.arange(len(x)) * len(lesson.plain_states) // len(x)]
        for lesson, x in zip(lessons, xs, strict=True)
    ]
    model = AcousticModel.flat(STATES_PER_PHONE * phones, np.concatenate(xs)).refit(xs, even)
    for _ in range(FIRST_ROUNDS):
        model = improve(model, lessons, xs, 1)
        advance()
    return model


def grow(
    model: AcousticModel, lessons: Sequence[Lesson], xs: Sequence[Floats], advance: Callable[[], None]
) -> AcousticModel:
    for _ in range(SPLITS):
        model = improve(model.split(), lessons, xs, _ROUNDS_PER_SPLIT)
        advance()
    return model

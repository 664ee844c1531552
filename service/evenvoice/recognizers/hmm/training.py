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

FIRST_ROUNDS = 8  # Rounds of alignment and refitting with one Gaussian a state.
SPLITS = 3  # Doublings of the mixtures, which gives 8 Gaussians a state.
_ROUNDS_PER_SPLIT = 2


class Example(NamedTuple):
    """A take that is long enough for its transcript, with that transcript's graph."""

    take: Take
    graph: Graph
    plain_states: Indices  # Those of the first pronunciations, between silences.


def make_example(phones: Sequence[str], lexicon: Lexicon, take: Take) -> Example | None:
    """None if a word is not in the dictionary, or the take has too few frames."""
    if not all(word in lexicon for word in take.words):
        return None
    spoken = [SILENCE, *(phone for word in take.words for phone in lexicon[word][0]), SILENCE]
    states = [STATES_PER_PHONE * phones.index(phone) + step for phone in spoken for step in range(STATES_PER_PHONE)]
    if len(states) > len(take.log_mel):
        return None
    return Example(take, sentence_graph(phones, lexicon, take.words), np.array(states, np.int32))


def found(path: Path | None) -> Path:
    if path is None:
        raise RuntimeError("An example has no alignment, although it has frames for all of its states.")
    return path


def align(model: AcousticModel, examples: Sequence[Example], xs: Sequence[Floats]) -> list[Indices]:
    return [found(model.search(example.graph, x)).states for example, x in zip(examples, xs, strict=True)]


def improve(model: AcousticModel, examples: Sequence[Example], xs: Sequence[Floats], rounds: int) -> AcousticModel:
    """Align and refit, in turn. Neither can lower the likelihood of the best paths."""
    for _ in range(rounds):
        alignments = align(model, examples, xs)
        model = model.refit(xs, alignments).refit(xs, alignments)
    return model


def flat_start(
    phones: int, examples: Sequence[Example], xs: Sequence[Floats], advance: Callable[[], None]
) -> AcousticModel:
    """One Gaussian a state, starting from each take shared evenly among its states."""
    even = [
        example.plain_states[np.arange(len(x)) * len(example.plain_states) // len(x)]
        for example, x in zip(examples, xs, strict=True)
    ]
    model = AcousticModel.flat(STATES_PER_PHONE * phones, np.concatenate(xs)).refit(xs, even)
    for _ in range(FIRST_ROUNDS):
        model = improve(model, examples, xs, rounds=1)
        advance()
    return model


def grow(
    model: AcousticModel, examples: Sequence[Example], xs: Sequence[Floats], advance: Callable[[], None]
) -> AcousticModel:
    for _ in range(SPLITS):
        model = improve(model.split(), examples, xs, _ROUNDS_PER_SPLIT)
        advance()
    return model

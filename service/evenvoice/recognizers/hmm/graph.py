"""Networks of HMM states: one for a known sentence, and one for all that a bigram allows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.records import Floats
from evenvoice.recognizers.hmm.language import END, START, Bigram, Lexicon

SILENCE = "<SIL>"
STATES_PER_PHONE = 3
JUNCTION = -1
# Both were tuned on AN4's development speakers with the plain model, and are the same for every method.
_LM_WEIGHT = 12.0
_INSERTION_PENALTY = 18.0  # Nats for each word.


class Graph(NamedTuple):
    """Node 0 is the start and the last node the end. An arc between two junctions leads to the later one."""

    states: NDArray[np.int32]  # Each node's HMM state, or JUNCTION for a node that takes no frame.
    first_arc: NDArray[np.int32]  # (nodes + 1,). Arcs are grouped by the node that they enter.
    sources: NDArray[np.int32]  # The node that each arc leaves.
    weights: Floats  # Each arc's log weight.
    words: dict[int, str]  # The word that begins at a node.


class _Builder:
    def __init__(self, phones: Sequence[str], lexicon: Lexicon) -> None:
        self._first_state = {phone: STATES_PER_PHONE * p for p, phone in enumerate(phones)}
        self._lexicon = lexicon
        self._states: list[int] = []
        self._arcs: list[list[tuple[int, float]]] = []
        self._words: dict[int, str] = {}

    def node(self, *arcs: tuple[int, float], state: int = JUNCTION) -> int:
        self._states.append(state)
        self._arcs.append(list(arcs))
        return len(self._states) - 1

    def connect(self, source: int, target: int, weight: float) -> None:
        self._arcs[target].append((source, weight))

    def chain(self, source: int, phones: Sequence[str]) -> int:
        for phone in phones:
            for step in range(STATES_PER_PHONE):
                source = self.node((source, 0), state=self._first_state[phone] + step)
        return source

    def pause(self, source: int) -> int:
        """A junction reached directly, or through silence that may repeat."""
        first = len(self._states)
        last = self.chain(source, [SILENCE])
        self.connect(last, first, 0)
        return self.node((source, 0), (last, 0))

    def word(self, word: str) -> tuple[list[int], int]:
        """The first nodes of its pronunciations, yet to be connected, and the junction after its optional pause."""
        firsts = []
        lasts = []
        for phones in self._lexicon[word]:
            firsts.append(len(self._states))
            lasts.append(self.chain(0, phones))
            self._arcs[firsts[-1]].clear()  # Node 0 only stood in for its source.
            self._words[firsts[-1]] = word
        return firsts, self.pause(self.node(*((last, 0) for last in lasts)))

    def finish(self) -> Graph:
        arcs = [arc for entering in self._arcs for arc in entering]
        first_arc = np.cumsum([0, *map(len, self._arcs)], dtype=np.int32)
        sources = np.array([source for source, _ in arcs], np.int32)
        weights = np.array([weight for _, weight in arcs], float)
        return Graph(np.array(self._states, np.int32), first_arc, sources, weights, self._words)


def sentence_graph(phones: Sequence[str], lexicon: Lexicon, words: Sequence[str]) -> Graph:
    builder = _Builder(phones, lexicon)
    before = builder.pause(builder.node())
    for word in words:
        firsts, after = builder.word(word)
        for first in firsts:
            builder.connect(before, first, 0)
        before = after
    return builder.finish()


def bigram_graph(phones: Sequence[str], lexicon: Lexicon, bigram: Bigram) -> Graph:
    builder = _Builder(phones, lexicon)
    entries = {}  # Each word's first nodes.
    afters = {START: builder.pause(builder.node())}  # The junction after each word.
    for word in bigram.unigrams:
        if word in lexicon and word not in (START, END):
            entries[word], afters[word] = builder.word(word)
    backoff = builder.node(*((after, _LM_WEIGHT * bigram.backoffs.get(word, 0)) for word, after in afters.items()))
    entries[END] = [builder.node()]
    arcs = [(backoff, word, bigram.unigrams[word]) for word in entries]
    arcs += [(after, word, p) for first, after in afters.items() for word, p in bigram.pairs.get(first, {}).items()]
    for source, word, log_probability in arcs:
        for entry in entries.get(word, []):
            builder.connect(source, entry, _LM_WEIGHT * log_probability - _INSERTION_PENALTY)
    return builder.finish()

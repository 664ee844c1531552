"""The best path through a trellis of graph nodes by warps (Miguel et al., Eq. 18).

With one warp it is plain Viterbi.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats
from evenvoice.recognizers.hmm.graph import Graph

_IMPOSSIBLE = -1e30  # The log probability of a cell that no path reaches.
_LEAST_PROBABILITY = 1e-300  # Stands for 0, which has no logarithm.
Indices = NDArray[np.int32]


class Path(NamedTuple):
    score: float
    states: Indices  # Each frame's HMM state.
    warps: Indices  # The index of each frame's warp.
    words: tuple[str, ...]


@kernel
def _best_arc(
    first_arc: Indices, sources: Indices, weights: Floats, node: int, n: int, scores: Floats
) -> tuple[float, int]:
    """The best score with which an arc enters `node` at warp `n`, and that arc's source."""
    best, chosen = _IMPOSSIBLE, 0
    for arc in range(first_arc[node], first_arc[node + 1]):
        score = scores[n, sources[arc]] + weights[arc]
        if score > best:
            best, chosen = score, sources[arc]
    return best, chosen


@kernel
def _search(
    states: Indices,
    first_arc: Indices,
    sources: Indices,
    weights: Floats,
    stay: Floats,
    transitions: Floats,
    emissions: Floats,
    back: Indices,
) -> Floats:
    """Fill `back` (frames + 1, warps, nodes) with each cell's last emitting cell, as warp * nodes + node.

    The transition probability is a product of the state's and the warp's, so the two are maximized in turn.
    All scores are logs. Returns the end node's score at each warp.
    """
    warps, nodes = back.shape[1:]
    now = np.full((warps, nodes), _IMPOSSIBLE)  # Each cell's score after the latest frame.
    moved = np.empty((warps, nodes))  # The same after the warp's transition, and carried on through the junctions.
    origin = np.full((warps, nodes), -1, np.int32)  # The emitting cell that `moved` stems from.
    now[:, 0] = 0
    for t in range(len(back)):
        for n in range(warps):
            for node in range(nodes):
                moved[n, node], origin[n, node] = _IMPOSSIBLE, -1
                if states[node] >= 0:
                    for m in range(warps):
                        if t < len(emissions):
                            step = transitions[m, n]
                        elif m == n:  # After the last frame the warp stays.
                            step = 0.0
                        else:
                            step = _IMPOSSIBLE
                        score = now[m, node] + step
                        if score > moved[n, node]:
                            moved[n, node], origin[n, node] = score, m * nodes + node
                elif node == 0:
                    moved[n, node] = 0 if t == 0 else _IMPOSSIBLE
                else:
                    moved[n, node], source = _best_arc(first_arc, sources, weights, node, n, moved)
                    origin[n, node] = origin[n, source]
        if t == len(emissions):
            back[t] = origin
            break
        for n in range(warps):
            for node in range(nodes):
                if states[node] >= 0:
                    best, source = _best_arc(first_arc, sources, weights, node, n, moved)
                    if moved[n, node] + stay[states[node]] > best:
                        best, source = moved[n, node] + stay[states[node]], node
                    now[n, node] = best + emissions[t, n, states[node]]
                    back[t, n, node] = origin[n, source]
    return moved[:, -1].copy()


def best_path(graph: Graph, stay: Floats, emissions: Floats, transitions: Floats | None = None) -> Path | None:
    """None if the frames are too few for any path.

    `stay` (states,) is the probability of a self-loop, `emissions` (frames, warps, states) the log
    likelihoods, and `transitions` (warps, warps) the probability of going from one warp to another.
    """
    frames, warps, _ = emissions.shape
    nodes = len(graph.states)
    source_states = graph.states[graph.sources]
    log_leaving = np.where(source_states >= 0, np.log1p(-stay)[source_states], 0)
    weights = graph.weights + log_leaving
    log_steps = np.zeros((1, 1)) if transitions is None else np.log(np.maximum(transitions, _LEAST_PROBABILITY))
    back = np.empty((frames + 1, warps, nodes), np.int32)
    finals = _search(graph.states, graph.first_arc, graph.sources, weights, np.log(stay), log_steps, emissions, back)
    if not frames or finals.max() < _IMPOSSIBLE / 2:
        return None
    cells = np.empty(frames, np.int32)
    cell = back[frames, finals.argmax(), -1]
    for t in reversed(range(frames)):
        cells[t] = cell
        cell = back[t].flat[cell]
    path = cells % nodes
    entered = path[np.diff(path, prepend=-1) != 0].tolist()
    words = tuple(graph.words[node] for node in entered if node in graph.words)
    return Path(float(finals.max()), graph.states[path], cells // nodes, words)

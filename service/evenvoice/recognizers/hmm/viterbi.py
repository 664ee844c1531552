"""The best path through a trellis of graph nodes by warps (Miguel et al., Eq. 18).

With one warp it is plain Viterbi.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats
from evenvoice.recognizers.hmm.graph import Graph

_IMPOSSIBLE = -1e30
Indices = NDArray[np.int32]


class Path(NamedTuple):
    score: float
    states: Indices  # For each frame, as are the warps.
    warps: Indices
    words: tuple[str, ...]


@kernel
def _best_arc(
    first_arc: Indices, sources: Indices, weights: Floats, node: int, n: int, scores: Floats
) -> tuple[float, int]:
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
    """
    warps, nodes = back.shape[1:]
    now, turned = np.full((warps, nodes), _IMPOSSIBLE), np.empty((warps, nodes))
    origin = np.full((warps, nodes), -1, np.int32)  # The emitting cell that `turned` stems from.
    now[:, 0] = 0
    for t in range(len(back)):
        for n in range(warps):
            for node in range(nodes):
                turned[n, node], origin[n, node] = _IMPOSSIBLE, -1
                if states[node] >= 0:
                    for m in range(warps):
                        step = transitions[m, n] if t < len(emissions) else 0.0 if m == n else _IMPOSSIBLE
                        score = now[m, node] + step
                        if score > turned[n, node]:
                            turned[n, node], origin[n, node] = score, m * nodes + node
                elif node == 0:
                    turned[n, node] = 0 if t == 0 else _IMPOSSIBLE
                else:
                    turned[n, node], source = _best_arc(first_arc, sources, weights, node, n, turned)
                    origin[n, node] = origin[n, source]
        if t == len(emissions):
            back[t] = origin
            break
        for n in range(warps):
            for node in range(nodes):
                if states[node] >= 0:
                    best, source = _best_arc(first_arc, sources, weights, node, n, turned)
                    if turned[n, node] + stay[states[node]] > best:
                        best, source = turned[n, node] + stay[states[node]], node
                    now[n, node], back[t, n, node] = best + emissions[t, n, states[node]], origin[n, source]
    return turned[:, -1].copy()


def best_path(graph: Graph, stay: Floats, emissions: Floats, transitions: Floats | None = None) -> Path | None:
    """None if the frames are too few for any path.

    `stay` (states,) is the probability of a self-loop, `emissions` (frames, warps, states) the log
    likelihoods, and `transitions` (warps, warps) the probability of going from one warp to another.
    """
    frames, warps, _ = emissions.shape
    nodes, left = len(graph.states), graph.states[graph.sources]
    weights = graph.weights + np.where(left >= 0, np.log1p(-stay)[left], 0)
    log_steps = np.zeros((1, 1)) if transitions is None else np.log(np.maximum(transitions, 1e-300))
    back = np.empty((frames + 1, warps, nodes), np.int32)
    finals = _search(graph.states, graph.first_arc, graph.sources, weights, np.log(stay), log_steps, emissions, back)
    if not frames or finals.max() < _IMPOSSIBLE / 2:
        return None
    cells, cell = np.empty(frames, np.int32), back[frames, finals.argmax(), -1]
    for t in reversed(range(frames)):
        cells[t], cell = cell, back[t].flat[cell]
    path = cells % nodes
    entered = path[np.diff(path, prepend=-1) != 0].tolist()
    words = tuple(graph.words[node] for node in entered if node in graph.words)
    return Path(float(finals.max()), graph.states[path], cells // nodes, words)

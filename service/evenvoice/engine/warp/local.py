"""A warp for each frame: the warp states of MATE (Miguel et al.), decided live.

MATE finds the best path through states and warps together, once the utterance is over. Here the
canonical GMM stands in for the states, and a forward filter for the search.
"""

import numpy as np

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, Record, floats, layout
from evenvoice.engine.warp.apply import WarpFrame, Warps
from evenvoice.engine.warp.canonical import log_likelihood

STATES = 5
OFFSETS = np.linspace(-0.1, 0.1, STATES)  # Each state's log warp, relative to the speaker's own.
ACOUSTIC_SCALE = 0.3  # Scales a frame's log-likelihood, since overlapping frames say much the same.
_MIN_LOG_RATIO = -30  # Bounds a state's likelihood against the best, so that no belief reaches 0.

FILTER = layout(belief=floats(STATES), scores=floats(STATES))


@kernel
def score_states(canonical: Record, warps: Warps, frame: WarpFrame, local: Record, warp: float) -> None:
    for n in range(STATES):
        local.scores[n] = log_likelihood(canonical, warps, frame, warp * np.exp(OFFSETS[n]))


@kernel
def advance(transitions: Floats, local: Record, speech: float) -> float:
    """Take in `local.scores`, which count in proportion to `speech`, and return the expected factor on the warp.

    With no belief yet, every state is equally likely.
    """
    top = local.scores.max()
    mass = 0.0
    for n in range(STATES):
        predicted = 1e-9
        for m in range(STATES):
            predicted += local.belief[m] * transitions[m, n]
        log_ratio = ACOUSTIC_SCALE * speech * (local.scores[n] - top)
        local.scores[n] = predicted * np.exp(max(log_ratio, _MIN_LOG_RATIO))
        mass += local.scores[n]
    offset = 0.0
    for n in range(STATES):
        local.belief[n] = local.scores[n] / mass
        offset += local.belief[n] * OFFSETS[n]
    return float(np.exp(offset))

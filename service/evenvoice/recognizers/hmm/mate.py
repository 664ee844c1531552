"""MATE (Miguel et al.): each HMM state is expanded over warps, and the search picks a warp for every frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.spectrum.cepstra import mfcc_matrix
from evenvoice.engine.warp.functions import sinc_matrix
from evenvoice.presets import Preset
from evenvoice.recognizers.hmm.acoustic import AcousticModel
from evenvoice.recognizers.hmm.graph import Graph
from evenvoice.recognizers.hmm.takes import ORDERS
from evenvoice.recognizers.hmm.training import Example, found
from evenvoice.recognizers.hmm.viterbi import Path

WARPS = np.linspace(0.8, 1.2, 5)  # The paper's grid for speakers unlike the training ones.
_INITIAL_TRANSITION = 0.05  # The probability of moving to each neighbouring warp, before training.
_PRIOR_COUNT = 1e-3  # The old transitions count as this many frames, in case no path visits a warp.


def least_squares_matrix(source: Floats, target: Floats) -> Floats:
    """A for which target is nearest A source, with frames as rows. Eq. 16 as printed gives its transpose."""
    return np.asarray(np.linalg.lstsq(source, target, rcond=None)[0].T)


@dataclass(frozen=True, eq=False)
class Mate:
    """Under warp n a state's Gaussian is N(A mu, A Sigma A'), Eq. 1: the plain one at A^-1 x.

    A^-1 is what least squares fits here, and the factor 1 / |det A| is left out. A fit between
    truncated cepstra shrinks in either direction, so its determinant measures the truncation
    more than the warp. The paper also reports no gain from the factor.
    """

    model: AcousticModel
    inverses: Floats  # (warps, 39, 39), each A^-1.
    turns: Floats  # (warps, warps) transition probabilities, shared by all states. Only neighbours connect.

    @staticmethod
    def expand(model: AcousticModel, preset: Preset, log_mel: Floats, warps: Floats = WARPS) -> "Mate":
        """Fit the matrices on some training frames. The same one acts on cepstra and on their differences."""
        dct = mfcc_matrix(preset.bands)
        inverses = []
        for warp in warps:
            inverse = least_squares_matrix(log_mel @ dct, log_mel @ sinc_matrix(preset, warp).T @ dct)
            inverses.append(np.kron(np.eye(ORDERS), inverse))
        turns = _INITIAL_TRANSITION * (np.eye(len(warps), k=1) + np.eye(len(warps), k=-1))
        return Mate(model, np.array(inverses), turns + np.diag(1 - turns.sum(axis=1)))

    def _unwarped(self, x: Floats) -> Floats:
        """(frames, warps, 39)."""
        return np.asarray((x @ self.inverses.astype(np.float32).transpose(0, 2, 1)).transpose(1, 0, 2))

    def search(self, graph: Graph, x: Floats) -> Path | None:
        return self.model.search(graph, self._unwarped(x), self.turns)

    def refit(self, examples: Sequence[Example], xs: Sequence[Floats]) -> "Mate":
        """Eq. 11 to 13, with the best path in place of the expectations, as the paper does it."""
        paths = [found(self.search(example.graph, x)) for example, x in zip(examples, xs, strict=True)]
        counts = _PRIOR_COUNT * self.turns
        for path in paths:
            np.add.at(counts, (path.warps[:-1], path.warps[1:]), 1)
        chosen = [self._unwarped(x)[np.arange(len(x)), path.warps] for x, path in zip(xs, paths, strict=True)]
        model = self.model.refit(chosen, [path.states for path in paths])
        return Mate(model, self.inverses, counts / counts.sum(axis=1, keepdims=True))

"""Make cleaned frames look like the clean speech that a recognizer was trained on.

A least-squares estimate hedges: where noise hides the speech it gives the average, so its spectra
are flatter than real ones, and its pauses can be emptier than any real room. A child's
warped speech has the opposite fault: it strays further from an adult model than an adult's does.
"""

import math

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import log_add
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.compiled.simd import load, store, total

_FLOOR = -10.0
"""Nepers from the mean of speech."""
_CONTRAST = 0.25
_CONTRAST_SNR_DB = (27.0, 9.0)
"""A frame's shape is stretched by up to that share, growing from none at the first SNR to all at the second."""
_HEDGE, _ADULT_WARP = 0.7, 1.1
"""The share by which a frame is drawn towards the mean, for each unit of log warp past an adult's."""


@kernel
def restore(clean: Floats, mean: Floats, snr_db: float, used: Floats) -> None:
    """Change the log energies `clean` in place. `mean` is that of the speaker's speech."""
    z = log_add(load(clean) - load(mean), _FLOOR + 0 * load(used))
    level = total(load(used) * z) / total(load(used))
    noisiness = min(max((snr_db - _CONTRAST_SNR_DB[0]) / (_CONTRAST_SNR_DB[1] - _CONTRAST_SNR_DB[0]), 0.0), 1.0)
    store(clean, load(used) * (load(mean) + z + _CONTRAST * noisiness * (z - level)))


@kernel
def hedge(warped: Floats, warp: float) -> None:
    """Shrink a warped frame, less its mean, in place. The best guess from weaker evidence is nearer the mean."""
    store(warped, load(warped) * (1 - _HEDGE * max(math.log(warp / _ADULT_WARP), 0.0)))

"""Make cleaned frames look like the clean speech that a recognizer was trained on.

A least-squares estimate gives the average where noise hides the speech. Its spectra are therefore
flatter than real ones, and its pauses can be emptier than any real room. A child's
warped speech has the opposite fault: it strays further from an adult model than an adult's does.
"""

import math

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import log_add, ramp
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.compiled.simd import Vector, load, total
from evenvoice.engine.units import from_db

_FLOOR = from_db(-43.43)  # No band is left further under the mean of speech.
_MAX_STRETCH = 0.25  # The share by which a frame's shape is stretched, in the worst noise.
_STRETCH_SNR_DB = (27.0, 9.0)  # The stretch comes in as the SNR falls between these.
_ADULT_WARP = 1.1  # The highest warp that an adult has.
_SHRINKAGE = 0.7  # The share by which a frame is drawn towards the mean, for each unit of log warp past an adult's.


@inline
def restoration_gain(over_mean: Vector, snr_db: float, used: Floats) -> Vector:
    """The gain that floors and stretches a frame. `over_mean` is its log energies less the mean of speech."""
    floored = log_add(over_mean, _FLOOR + 0 * load(used))
    level = total(load(used) * floored) / total(load(used))
    stretch = _MAX_STRETCH * ramp(snr_db, _STRETCH_SNR_DB)
    return load(used) * (floored + stretch * (floored - level) - over_mean)


@kernel
def shrinkage(warp: float) -> float:
    """The factor on a warped frame's distance from the mean. The best guess from weaker evidence is nearer the mean."""
    return 1 - _SHRINKAGE * max(math.log(warp / _ADULT_WARP), 0.0)

"""Find a microphone that is dead or clipped, and put a copy of a sound one in its place. A copy does no harm."""

import numpy as np

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, record
from evenvoice.engine.compiled.simd import largest, maximum, minimum, segment, store_segment, total
from evenvoice.engine.front.spectra import HOP, TINY

_POWER_KEPT = 0.7  # In a hop.
_DEAD = 0.003  # A microphone with this share of the middle one's power, or -25 dB, is dead.
_DEAD_HOPS = 120  # It counts as dead for 2 s more, since in a pause it may hiss as loudly as the others hear.
_REVIVED = 100.0  # With this much more power than it had then, or 20 dB, it is alive at once.
_PEAK_KEPT = 0.999  # In a hop.
_NEAR_PEAK = 0.9
_CLIPPED = 0.01  # A microphone is clipped with this share of its samples near its peak, over twice the best one's.
_CLIPPING_HOPS = 100  # The memory of that share.


@record
class Health:
    power: float
    peak: float
    clipping: float  # The running share of samples that are near the peak.
    hops: int  # That it rests on.
    dead_for: int  # Hops.
    dead_power: float  # When it was last far under the others.


@kernel
def replace_faulty(microphones: Floats, signal: Floats, start: int, hops: int) -> None:
    """Change that many hops of `signal` in place, from sample number `start` on."""
    for at in range(start, start + hops * HOP, HOP):
        for m, each in enumerate(microphones):
            x = segment(signal[m], at, HOP)
            size, x = maximum(x, 0 - x), x - total(x) / HOP
            each.power = _POWER_KEPT * each.power + total(x * x) + TINY
            each.peak = max(_PEAK_KEPT * each.peak, largest(size), 1.0)
            near_peak = minimum(maximum(1e3 * (size * (1 / each.peak) - _NEAR_PEAK), 0), 1)
            each.hops = min(each.hops + 1, _CLIPPING_HOPS)
            each.clipping += (total(near_peak) / HOP + 1e-9 - each.clipping) / each.hops
        least_clipping, sound = np.inf, 0
        for m, each in enumerate(microphones):
            far_louder = 0
            for other in microphones:
                far_louder += each.power < _DEAD * other.power
            if 2 * far_louder >= len(microphones):
                each.dead_for, each.dead_power = _DEAD_HOPS, each.power
            else:
                each.dead_for = 0 if each.power > _REVIVED * each.dead_power else max(each.dead_for - 1, 0)
            if not each.dead_for and each.clipping + _CLIPPED < least_clipping:
                least_clipping, sound = each.clipping, m
        for m, each in enumerate(microphones):
            if each.dead_for or each.clipping > 2 * least_clipping + _CLIPPED:
                store_segment(signal[m], at, segment(signal[sound], at, HOP))

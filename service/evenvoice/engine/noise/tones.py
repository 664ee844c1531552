"""Ringing, busy and key tones.

The band-gain network knows them in a pause, but takes one that follows straight on speech for a held vowel. A vowel
has more partials, though: nearly all of a tone's power lies in the main lobes of one or two.
"""

import numpy as np

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import clip
from evenvoice.engine.compiled.records import Floats, Record, floats, layout, record
from evenvoice.engine.compiled.simd import largest, load, total
from evenvoice.engine.estimate import RING
from evenvoice.engine.spectrum import fft, mel
from evenvoice.presets import Hertz, Preset

_DEPTH = 10**-2.7  # A bin counts if it has this share of the strongest bin's power.
_LOWEST: Hertz = 330  # A voice's fundamental can stand alone below this, and no telephone's tone does.
_HANGOVER = 3  # Frames for which a tone's end is still in the window.
_STEEPNESS = 1e3  # Makes a step out of a ramp, since vectors have no comparison.

TABLES = layout(unemphasis=floats(fft.BINS), high=floats(fft.BINS), most_bins=floats())


@record
class Detector:
    pure_frames: int
    muted: int


def prepare(tables: Record, preset: Preset) -> None:
    hertz = mel.bin_frequencies(preset)
    tables.unemphasis, tables.high = 1 / mel.emphasis(preset, hertz), hertz >= _LOWEST
    tables.most_bins = np.round(2 * 4 * fft.SIZE / preset.window) + 0.5  # A main lobe spans 4 cycles per window.


@inline
def observe(tables: Record, detector: Detector, power: Floats) -> None:
    """Take in the newest frame. It is a tone once all the frames that wait for their answer are this pure."""
    plain = load(power) * load(tables.unemphasis)
    peak = largest(plain)
    bins = total(clip(plain * (_STEEPNESS / (_DEPTH * peak + 1e-9)) - _STEEPNESS, 0, 1))
    pure = bins < tables.most_bins and largest(plain * load(tables.high)) == peak > 0
    detector.pure_frames = min(detector.pure_frames + 1, RING) if pure else 0
    detector.muted = RING + _HANGOVER if detector.pure_frames == RING else max(detector.muted - 1, 0)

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

_LOBE_BINS = 4  # The width of the window's main lobe, in bins of a transform as long as the window.
_PARTIALS = 2  # The most that a tone has.

TABLES = layout(deemphasis=floats(fft.BINS), high=floats(fft.BINS), most_bins=floats())


@record
class Detector:
    pure_frames: int  # The streak of frames with so few partials.
    hangover: int  # Frames that still count as a tone, and so as no speech.


def prepare(tables: Record, preset: Preset) -> None:
    hertz = mel.bin_frequencies(preset)
    tables.deemphasis = 1 / mel.emphasis(preset, hertz)
    tables.high = hertz >= _LOWEST
    tables.most_bins = np.round(_PARTIALS * _LOBE_BINS * fft.SIZE / preset.window) + 0.5


@inline
def observe(tables: Record, detector: Detector, power: Floats) -> None:
    """Take in the newest frame. It is a tone once all the frames that wait for their answer are this pure."""
    spectrum = load(power) * load(tables.deemphasis)
    peak = largest(spectrum)
    strong_bins = total(clip(spectrum * (_STEEPNESS / (_DEPTH * peak + 1e-9)) - _STEEPNESS, 0, 1))
    pure = strong_bins < tables.most_bins and peak > 0 and largest(spectrum * load(tables.high)) == peak
    detector.pure_frames = min(detector.pure_frames + 1, RING) if pure else 0
    detector.hangover = RING + _HANGOVER if detector.pure_frames == RING else max(detector.hangover - 1, 0)

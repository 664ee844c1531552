"""The stage that follows the places, and makes from them both the mono signal and a signal for each talker.

Each hop works on three frames. It learns from the one `MASK_LAG` hops old, whose mask the guide has just given. It
makes the mono signal from the newest. And it splits the one `TALKER_LAG` hops old among the talkers.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, allocate, field, floats, record, reserve, scratch
from evenvoice.engine.compiled.simd import load, store, store_row
from evenvoice.engine.compiled.stages import Binding, stage
from evenvoice.engine.front.frame import MASK_LAG, Frame, Stage
from evenvoice.engine.front.places import (
    bystanders,
    covariance,
    downmix,
    lifecycle,
    mixture,
    motion,
    muting,
    presence,
    splitting,
    tracking,
)
from evenvoice.engine.front.places.beamformer import Beam
from evenvoice.engine.front.places.isolation import Scene
from evenvoice.engine.front.places.mixture import Fit
from evenvoice.engine.front.places.past import Past, add_frame, row_at, spectra_at
from evenvoice.engine.front.places.presence import Presence
from evenvoice.engine.front.places.sources import NOISE, SOURCES, Sources
from evenvoice.engine.front.spectra import RATE, SILENT_POWER
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS, SIZE
from evenvoice.presets import PRESETS

_BAND_HZ = (250, 6250)  # Places are told apart in this band.
_VOICED_BAND_HZ = (125, 1500)  # Harmonics stand out of the noise in this band.
_MOST_SPEECH_FRAMES = 1e4  # The count of speech stops here, long after the beams are fully trusted.


@record
class _Tables:
    axis: fine_bands.Axis
    band: Floats = floats(BINS)  # 1 within `_BAND_HZ`.
    voiced_band: Floats = floats(BINS)  # Equal weights within `_VOICED_BAND_HZ`, which sum to 1.


@record
class Learned:
    sources: Sources
    presence: Presence
    mono_beams: Sequence[Beam] = field(Beam, SOURCES)
    split_beams: Sequence[Beam] = field(Beam, SOURCES)  # These null the other talkers too.


@record
class _Memory:
    past: Past
    scene: Scene
    activities: downmix.Activities
    gate: muting.Gate
    splitter: splitting.Splitter


@record
class _Work:
    mask: Floats = floats(BINS)
    removed: Floats = floats(BINS)


@cache
def _tables() -> _Tables:
    tables = allocate(_Tables)
    hertz = np.arange(BINS) * RATE / SIZE
    tables.axis = fine_bands.axis_of(PRESETS["sphinx"])
    tables.band = (hertz >= _BAND_HZ[0]) & (hertz < _BAND_HZ[1])
    is_voiced = (hertz >= _VOICED_BAND_HZ[0]) & (hertz < _VOICED_BAND_HZ[1])
    tables.voiced_band = is_voiced / is_voiced.sum()
    return tables


@stage(Frame)
def separate(tables: _Tables, memory: _Memory, learned: Learned, frame: Frame) -> None:
    """The first spectrum becomes the mono signal, as the first microphone would hear it."""
    past = memory.past
    sources = learned.sources
    add_frame(past, frame)
    tracking.begin_hop(sources, frame.microphones)
    if frame.guided:
        _learn(tables, past, memory.scene.fit, learned, frame)
    store_row(past.bin_weights, row_at(past, 0), load(past.latest_weights))
    if frame.is_focused:
        frame.has_bystander = bystanders.judge(sources, frame.mask.hears_bystander > 0)
    downmix.mix(memory.activities, memory.scene, past, sources, learned.mono_beams, tables.band, frame)
    muting.mute(memory.gate, memory.activities, sources, frame)
    if frame.splits:
        splitting.split(memory.splitter, memory.scene, past, sources, learned.split_beams, learned.mono_beams, frame)
    past.hop += 1


class Separator(Stage[Learned]):
    def __init__(self) -> None:
        super().__init__(Binding(separate, _tables(), reserve(_Memory)), reserve(Learned))

    def learn_from(self, other: Stage[Learned]) -> None:
        """Take over the places, but end their turns, since this stage is about to hear some other moment.

        The places that a walker has left behind are dropped. They would only cut up the walker's words on the way past.
        """
        super().learn_from(other)
        sources = self.learned.sources
        if motion.has_wandered(sources.motion):
            lifecycle.forget_places(sources)
        lifecycle.end_turns(sources)

    def forget_bystanders(self) -> None:
        bystanders.forget(self.learned.sources)


@kernel
def _learn(tables: _Tables, past: Past, fit: Fit, learned: Learned, frame: Frame) -> None:
    """Learn from the frame that `frame.mask` belongs to, and note its speech for when it is split."""
    work = scratch(_Work)
    sources = learned.sources
    row = row_at(past, MASK_LAG)
    covariance.set_direction(fit.direction, fit.power, spectra_at(past, MASK_LAG, frame.microphones))
    _find_speech(tables, fit, learned, frame, work.mask)
    sources.speech_frames = min(sources.speech_frames + learned.presence.talking, _MOST_SPEECH_FRAMES)
    store(fit.bin_weights, load(tables.band) * load(work.mask) * load(work.mask))
    store(past.latest_weights, load(fit.bin_weights))
    store_row(past.bin_weights, row, load(fit.bin_weights))
    past.talking[row] = learned.presence.talking
    store(work.removed, load(past.removed, row))
    tracking.learn(sources, fit, work.mask, work.removed, tables.band, frame.microphones)


@kernel
def _find_speech(tables: _Tables, fit: Fit, learned: Learned, frame: Frame, mask: Floats) -> None:
    """Set `mask` to the share of each bin's amplitude that is speech, by the guide and by the spatial VAD."""
    if frame.is_focused:  # The guide misses a bystander under the talker, so the spatial VAD must not give way to it.
        learned.presence.guide_speech = 0
    fine_bands.to_bins(tables.axis, load(frame.mask.speech), mask)
    whitened = load(fit.power) * mixture.quadratic_form(fit, learned.sources.each[NOISE], frame.microphones)
    speech = presence.speech_mask(learned.presence, whitened, load(mask), frame.mask.talking, tables.voiced_band)
    store(mask, speech * load(fit.power) / (load(fit.power) + SILENT_POWER))

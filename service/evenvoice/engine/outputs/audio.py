"""Audio: apply an estimate's gains to the signal itself, by filtering each frame and overlap-adding.

A frame is filtered whole, and only its middle two hops are kept, under a Hann window. These windows
add up to 1, so unit gains return the input, and any change of gain is a cross-fade.
"""

from functools import cache

import numpy as np

from evenvoice.config import Config, has_masks
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, log
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, field, fill, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, largest, load, maximum, segment, store
from evenvoice.engine.estimate import Estimate, Queue, both_masks
from evenvoice.engine.spectrum import fft, fine_bands, framing, interpolation
from evenvoice.engine.units import from_db
from evenvoice.presets import FULL_SCALE, PRESETS, Preset

_LEAD = 2  # Frames before an utterance's first, so that its first sample is covered by whole windows.
_OVERLAP = 160  # Samples: the longest hop.
_REFINEMENTS = 3  # Rounds of correcting a frame's filter.
_MAX_REFINEMENT = from_db(6.5)  # The most that one round may change a band's gain.


@record
class AudioTables:
    plan: Record = fft.PLAN
    axis: fine_bands.Axis
    length: int
    hop: int
    analysis_window: Floats = floats(fft.SIZE)
    synthesis_window: Floats = floats(fft.SIZE)
    unwindowing: Floats = floats(fft.SIZE)  # Undoes the analysis window, and is 0 where no sample is kept.
    interpolation: Record = interpolation.TABLE


@record
class AudioMemory:
    start: int = field(np.int64)  # The next frame's first sample, counted from the utterance's first.
    masked: bool  # Whether the estimates have masks.
    target_gain: Floats = floats(BANDS)  # The log gain that each band's energy should get.
    filter_gain: Floats = floats(BANDS)  # The log gains that the filter interpolates, in order to reach `target_gain`.
    energies: Floats = floats(BANDS)
    mask: Floats = floats(fft.BINS)  # Both masks' factor on each bin's amplitude.
    overlap: Floats = floats(_OVERLAP)  # The falling half of the last frame.


@cache
def tables_of(preset: Preset) -> AudioTables:
    tables = allocate(AudioTables)
    fft.prepare(tables.plan)
    tables.axis = fine_bands.axis_of(preset)
    tables.length = preset.window
    tables.hop = preset.hop
    window = np.hamming(preset.window)
    margin = preset.window // 2 - preset.hop
    fill(tables.analysis_window, window / FULL_SCALE)
    fill(tables.synthesis_window, np.pad(np.hanning(2 * preset.hop + 1)[:-1], margin) / window)
    fill(tables.unwindowing, (tables.synthesis_window[: preset.window] > 0) / window)
    interpolation.prepare(tables.interpolation, preset)
    return tables


def prepare(memory: AudioMemory, config: Config) -> None:
    preset = PRESETS[config.preset]
    memory.masked = has_masks(config)
    memory.mask[:] = 1  # Unit gains serve a clip that is too short for a frame.
    memory.start = -_LEAD * preset.hop - preset.overhang


@inline
def take_gains(tables: AudioTables, memory: AudioMemory, estimate: Estimate) -> None:
    store(memory.target_gain, load(estimate.audio_gain))
    if memory.masked:
        fine_bands.to_bins(tables.axis, both_masks(estimate), memory.mask)


@inline
def analyse(tables: AudioTables, memory: AudioMemory, window: framing.Window, transform: fft.Transform) -> None:
    """Set `transform` to the next frame's spectrum. Past an utterance's end there is silence."""
    frame = framing.between(window, memory.start, min(memory.start + tables.length, window.heard))
    store(transform.samples, 0)
    for n in range(len(frame)):
        transform.samples[n] = frame[n] * tables.analysis_window[n]
    fft.forward(tables.plan, transform)


@inline
def _log_energies(tables: AudioTables, memory: AudioMemory, power: Floats, gains: Floats) -> Vector:
    interpolation.to_bands(tables.interpolation, power, gains, memory.energies)
    return log(load(memory.energies) + 1e-20)


@inline
def _multiply(transform: fft.Transform, amplitudes: Floats) -> None:
    store(transform.real, load(transform.real) * load(amplitudes))
    store(transform.imag, load(transform.imag) * load(amplitudes))
    transform.last_real *= amplitudes[-1]


@kernel
def _apply_band_gains(tables: AudioTables, memory: AudioMemory, transform: fft.Transform) -> None:
    """Filter the spectrum so that each band's energy changes by its `target_gain`.

    Bands overlap, so a line through the gains blurs them, and a blurred warp only half moves a
    formant. What each band falls short by is therefore measured, and added on.
    """
    power = scratch(fft.SPECTRUM).bins
    gains = scratch(fft.SPECTRUM).bins
    store(power, load(transform.real) * load(transform.real) + load(transform.imag) * load(transform.imag))
    store(gains, 1)
    store(memory.filter_gain, load(memory.target_gain))
    before = _log_energies(tables, memory, power, gains)
    for _ in range(_REFINEMENTS):
        interpolation.to_bins(tables.interpolation, memory.filter_gain, 1.0, gains)
        shortfall = load(memory.target_gain) - (_log_energies(tables, memory, power, gains) - before)
        store(memory.filter_gain, load(memory.filter_gain) + clip(shortfall, -_MAX_REFINEMENT, _MAX_REFINEMENT))
    interpolation.to_bins(tables.interpolation, memory.filter_gain, 0.5, gains)
    _multiply(transform, gains)


@inline
def _window_within_full_scale(tables: AudioTables, samples: Floats) -> None:
    """A frame that would pass full scale is turned down whole. A cross-fade of two frames within it stays within it."""
    kept = load(samples) * load(tables.unwindowing)
    excess = max(1.0, largest(maximum(kept, 0 - kept)))
    store(samples, load(samples) * load(tables.synthesis_window) * (1 / excess))


@inline
def synthesize(tables: AudioTables, memory: AudioMemory, transform: fft.Transform, queue: Queue, out: Floats) -> None:
    """Filter the spectrum in `transform`, and append to `out` the hop that ends at the frame's middle."""
    hop = tables.hop
    middle = tables.length // 2
    has_band_gains = largest(load(memory.target_gain) * load(memory.target_gain)) != 0
    if has_band_gains:
        _apply_band_gains(tables, memory, transform)
    if memory.masked:
        _multiply(transform, memory.mask)
    fft.inverse(tables.plan, transform)
    _window_within_full_scale(tables, transform.samples)
    early = min(max(hop - middle - memory.start, 0), hop)  # Samples from before the utterance.
    overlap = memory.overlap[early:hop]
    rising = transform.samples[middle - hop + early :]
    free = out[queue.audio_given :]
    left_in_utterance = queue.window.heard - max(memory.start + middle - hop, 0)
    count = max(min(len(overlap), left_in_utterance), 0)
    for n in range(count):
        free[n] = min(max(overlap[n] + rising[n], np.float32(-1)), np.float32(1))
    store(memory.overlap, segment(transform.samples, middle, _OVERLAP))
    memory.start += hop
    queue.audio_given += count

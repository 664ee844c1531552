"""Audio: apply an estimate's gains to the signal itself, by filtering each frame and overlap-adding.

A frame is filtered whole, and only its middle two hops are kept, under a Hann window. These windows
add up to 1, so unit gains return the input, and any change of gain is a cross-fade.
"""

from functools import cache

import numpy as np

from evenvoice.config import Config, has_fine_gains
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, log
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, fill, floats, integers, layout, scratch
from evenvoice.engine.compiled.simd import Vector, largest, load, maximum, segment, store, total
from evenvoice.engine.estimate import warp_gains
from evenvoice.engine.outputs.gain import band_gains
from evenvoice.engine.spectrum import fft, fine_bands, framing, interpolation
from evenvoice.engine.warp.modes import is_warped
from evenvoice.presets import FULL_SCALE, PRESETS, Preset

_LEAD = 2  # Frames before an utterance's first, so that its first sample is covered by whole windows.
_OVERLAP = 160  # Samples: the longest hop.
_REFINEMENTS = 3  # Rounds of correcting a frame's filter.
_MAX_REFINEMENT = 1.5  # Nepers by which one round may change a band.
# Speech is turned down to this level, about -33 dBFS. That leaves room for a warp's gains, and a recognizer whose own
# mean starts from a default errs less at first.
_WANTED_LEVEL = -3.1  # Nepers from the model's usual level.
_MAX_ATTENUATION = 4.1  # Nepers, or 18 dB, on the way to that level.
_MAX_EQUALIZATION = 2.0  # Nepers, or 9 dB, by which a band's mean is moved towards the usual spectrum.

_TABLES = layout(
    plan=fft.PLAN,
    axis=fine_bands.AXIS,
    length=integers(),
    hop=integers(),
    analysis=floats(fft.SIZE),  # A window, as is the next.
    synthesis=floats(fft.SIZE),
    unwindowing=floats(fft.SIZE),  # Undoes the analysis window, and is 0 where no sample is kept.
    interpolation=interpolation.TABLE,
)
MEMORY = layout(
    start=np.dtype(np.int64),  # Of the next frame, in samples from the utterance's first.
    written=np.dtype(np.int64),  # Samples of this push's audio.
    neural=integers(),
    masked=integers(),  # Whether the estimates have fine gains.
    applies_band_gains=integers(),  # Besides any fine ones.
    normalizes_level=integers(),
    equalized=integers(),
    usual=floats(BANDS),
    target_gain=floats(BANDS),  # The log gain that each band's energy should get.
    filter_gain=floats(BANDS),  # The log gains through which the filter is drawn, so that it does.
    energies=floats(BANDS),
    fine=floats(fft.BINS),
    overlap=floats(_OVERLAP),
)


@cache
def tables_of(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    fft.prepare(tables.plan)
    tables["axis"] = fine_bands.axis_of(preset)
    tables.length, tables.hop = preset.window, preset.hop
    window, margin = np.hamming(preset.window), preset.window // 2 - preset.hop
    fill(tables.analysis, window / FULL_SCALE)
    fill(tables.synthesis, np.pad(np.hanning(2 * preset.hop + 1)[:-1], margin) / window)
    fill(tables.unwindowing, (tables.synthesis[: preset.window] > 0) / window)
    interpolation.prepare(tables.interpolation, preset)
    return tables


def prepare(memory: Record, config: Config, usual_channel: Floats) -> None:
    preset = PRESETS[config.preset]
    # For the scale cepstrum, `cmn` means only the mean of its own coefficients.
    memory.normalizes_level = config.cmn and config.noise == "vts" and config.features != "scale-cepstrum"
    memory.neural, memory.equalized, memory.usual = config.target == "neural", is_warped(config), usual_channel
    memory.masked = has_fine_gains(config)
    memory.applies_band_gains = not memory.neural or is_warped(config)
    memory.fine = 1  # Unit gains serve a clip that is too short for a frame.
    memory.start = -_LEAD * preset.hop - preset.overhang


@inline
def _towards_usual(memory: Record, estimate: Record, bands: int) -> Vector:
    """The log gains that stand in for mean normalization. The level is never turned up."""
    gap = load(memory.usual) - load(estimate.mean)
    level = total(gap) / bands
    down = min(max(level + _WANTED_LEVEL, -_MAX_ATTENUATION), 0.0)
    return down + memory.equalized * clip(gap - level, -_MAX_EQUALIZATION, _MAX_EQUALIZATION)


@inline
def take_gains(tables: Record, memory: Record, estimate: Record) -> None:
    if memory.masked:
        fine_bands.to_bins(tables.axis, estimate.fine_gain, memory.fine)
    if memory.neural:
        store(memory.target_gain, warp_gains(estimate))
    elif memory.normalizes_level:
        store(memory.target_gain, band_gains(estimate) + _towards_usual(memory, estimate, tables.axis.bands))
    else:
        store(memory.target_gain, band_gains(estimate))


@inline
def analyse(tables: Record, memory: Record, window: Record, transform: Record) -> None:
    """Set `transform` to the next frame's spectrum. Past an utterance's end there is silence."""
    frame = framing.between(window, memory.start, min(memory.start + tables.length, window.heard))
    store(transform.samples, 0)
    for n in range(len(frame)):
        transform.samples[n] = frame[n] * tables.analysis[n]
    fft.forward(tables.plan, transform)


@inline
def _log_energies(tables: Record, memory: Record, power: Floats, gains: Floats) -> Vector:
    interpolation.to_bands(tables.interpolation, power, gains, memory.energies)
    return log(load(memory.energies) + 1e-20)


@inline
def _multiply(transform: Record, amplitudes: Floats) -> None:
    store(transform.real, load(transform.real) * load(amplitudes))
    store(transform.imag, load(transform.imag) * load(amplitudes))
    transform.last_real *= amplitudes[-1]


@kernel
def _apply_band_gains(tables: Record, memory: Record, transform: Record) -> None:
    """Filter the spectrum so that each band's energy changes by its `target_gain`.

    Bands overlap, so a line through the gains blurs them, and a blurred warp only half moves a
    formant. What each band falls short by is therefore measured, and added on.
    """
    power, gains = scratch(fft.SPECTRUM).bins, scratch(fft.SPECTRUM).bins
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
def _window_within_full_scale(tables: Record, samples: Floats) -> None:
    """A frame that would pass full scale is turned down whole. A cross-fade of two frames within it stays within it."""
    kept = load(samples) * load(tables.unwindowing)
    excess = max(1.0, largest(maximum(kept, 0 - kept)))
    store(samples, load(samples) * load(tables.synthesis) * (1 / excess))


@inline
def synthesize(tables: Record, memory: Record, t: Record, out: Floats) -> None:
    """Filter the spectrum in the transform `t`, and add to `out` the hop that ends at the frame's middle."""
    hop, middle = tables.hop, tables.length // 2
    if memory.applies_band_gains:
        _apply_band_gains(tables, memory, t)
    if memory.masked:
        _multiply(t, memory.fine)
    fft.inverse(tables.plan, t)
    _window_within_full_scale(tables, t.samples)
    early = min(max(hop - middle - memory.start, 0), hop)  # Samples from before the utterance.
    overlap, rising, free = memory.overlap[early:hop], t.samples[middle - hop + early :], out[memory.written :]
    for n in range(min(len(overlap), len(free))):
        free[n] = min(max(overlap[n] + rising[n], np.float32(-1)), np.float32(1))
    store(memory.overlap, segment(t.samples, middle, _OVERLAP))
    memory.start += hop
    memory.written = memory.written + len(overlap) if len(overlap) < len(free) else 0  # A push's last hop fills `out`.

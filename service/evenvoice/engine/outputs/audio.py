"""Audio: apply an estimate's gains to the signal itself, by filtering each frame and overlap-adding.

A frame is filtered whole, and only its middle two hops are kept, under a Hann window. These windows
add up to 1, so unit gains return the input, and any change of gain is a cross-fade.
"""

from functools import cache

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, exp, log, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, largest, load, maximum, segment, store, total
from evenvoice.engine.estimate import warp_gains
from evenvoice.engine.outputs.gain import band_gains
from evenvoice.engine.spectrum import fft, fine_bands, framing, mel
from evenvoice.engine.warp.modes import is_warped
from evenvoice.presets import FULL_SCALE, PRESETS, Preset

_LEAD = 2  # Frames before an utterance's first, so that its first sample is covered by whole windows.
_OVERLAP = 160  # Samples: the longest hop.
_LEAST_WINDOW = 0.01  # Under any weight of a Hamming window, so it only guards the padding.
_EPSILON = 1e-12  # Guards a division.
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
    bands=integers(),
    analysis=floats(fft.SIZE),  # A window, as is the next.
    synthesis=floats(fft.SIZE),
    interpolation=floats(BANDS, fft.BINS),
)
MEMORY = layout(
    transform=fft.TRANSFORM,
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
    amplitudes=floats(fft.BINS),
    fine=floats(fft.BINS),
    overlap=floats(_OVERLAP),
)


@cache
def tables_of(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    fft.prepare(tables.plan)
    tables["axis"] = fine_bands.axis_of(preset)
    tables.length, tables.hop, tables.bands = preset.window, preset.hop, preset.bands
    window, margin = np.hamming(preset.window), preset.window // 2 - preset.hop
    fill(tables.analysis, window / FULL_SCALE)
    fill(tables.synthesis, np.pad(np.hanning(2 * preset.hop + 1)[:-1], margin) / window)
    fill(tables.interpolation, mel.interpolation(preset, mel.bin_frequencies(preset)))
    return tables


def prepare(memory: Record, config: Config, usual_channel: Floats) -> None:
    preset = PRESETS[config.preset]
    memory.normalizes_level = config.cmn and config.noise == "vts" and config.features != "scale-cepstrum"
    memory.neural, memory.equalized, memory.usual = config.target == "neural", is_warped(config), usual_channel
    memory.masked = memory.neural or config.focus == "near"
    memory.applies_band_gains = not memory.neural or is_warped(config)
    memory.amplitudes = memory.fine = 1  # Unit gains serve a clip that is too short for a frame.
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
        store(memory.target_gain, band_gains(estimate) + _towards_usual(memory, estimate, tables.bands))
    else:
        store(memory.target_gain, band_gains(estimate))


@inline
def analyse(tables: Record, memory: Record, window: Record) -> None:
    """Set `memory.transform` to the next frame's spectrum. Past an utterance's end there is silence."""
    frame = framing.between(window, memory.start, min(memory.start + tables.length, window.heard))
    store(memory.transform.samples, 0)
    for n in range(len(frame)):
        memory.transform.samples[n] = frame[n] * tables.analysis[n]
    fft.forward(tables.plan, memory.transform)


@inline
def _band_energies(tables: Record, power: Vector, out: Floats) -> Vector:
    for b in range(tables.bands):
        out[b] = total(power * load(tables.interpolation, b))
    return log(load(out) + 1e-20)


@kernel
def _design_filter(tables: Record, memory: Record) -> None:
    """Set the amplitude on each bin so that each band's energy changes by its `target_gain`.

    Bands overlap, so a line through the gains blurs them, and a blurred warp only half moves a
    formant. What each band falls short by is therefore measured, and added on.
    """
    store(memory.filter_gain, load(memory.target_gain))
    real, imag, wanted = load(memory.transform.real), load(memory.transform.imag), load(memory.target_gain)
    power = real * real + imag * imag
    before = _band_energies(tables, power, memory.energies)
    for _ in range(_REFINEMENTS):
        shaped = power * exp(weigh_rows(memory.filter_gain, tables.interpolation, tables.bands))
        shortfall = wanted - (_band_energies(tables, shaped, memory.energies) - before)
        store(memory.filter_gain, load(memory.filter_gain) + clip(shortfall, -_MAX_REFINEMENT, _MAX_REFINEMENT))
    store(memory.amplitudes, exp(0.5 * weigh_rows(memory.filter_gain, tables.interpolation, tables.bands)))


@inline
def _window_within_full_scale(tables: Record, samples: Floats) -> None:
    """A frame that would pass full scale is turned down whole. A cross-fade of two frames within it stays within it."""
    kept = load(samples) * load(tables.synthesis)
    unwindowed = load(samples) / maximum(FULL_SCALE * load(tables.analysis), _LEAST_WINDOW)
    inside = unwindowed * (load(tables.synthesis) / maximum(load(tables.synthesis), _EPSILON))  # 0 where none is kept.
    store(samples, kept * (1 / max(1.0, largest(maximum(inside, 0 - inside)))))


@inline
def synthesize(tables: Record, memory: Record, out: Floats) -> None:
    """Filter the spectrum in `memory.transform`, and add to `out` the hop that ends at the frame's middle."""
    t, hop, middle = memory.transform, tables.hop, tables.length // 2
    if memory.applies_band_gains:
        _design_filter(tables, memory)
    store(t.real, load(t.real) * load(memory.amplitudes) * load(memory.fine))
    store(t.imag, load(t.imag) * load(memory.amplitudes) * load(memory.fine))
    t.last_real *= memory.amplitudes[-1] * memory.fine[-1]
    fft.inverse(tables.plan, t)
    _window_within_full_scale(tables, t.samples)
    early = min(max(hop - middle - memory.start, 0), hop)  # Samples from before the utterance.
    overlap, rising, free = memory.overlap[early:hop], t.samples[middle - hop + early :], out[memory.written :]
    for n in range(min(len(overlap), len(free))):
        free[n] = min(max(overlap[n] + rising[n], np.float32(-1)), np.float32(1))
    store(memory.overlap, segment(t.samples, middle, _OVERLAP))
    memory.start += hop
    memory.written = memory.written + len(overlap) if len(overlap) < len(free) else 0  # A push's last hop fills `out`.

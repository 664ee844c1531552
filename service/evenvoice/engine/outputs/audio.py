"""Apply the processor's band gains to the signal itself, by filtering each frame and overlap-adding.

A frame is filtered whole, and only its middle two hops are kept, under a Hann window. These windows
add up to 1, so unit gains return the input, and any change of gain is a cross-fade.
"""

from functools import cache

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.jit import direct, inline, kernel
from evenvoice.engine.compiled.maths import clip, exp, log, weigh_rows
from evenvoice.engine.compiled.records import (
    BANDS,
    Box,
    Floats,
    Record,
    allocate,
    boxed,
    fill,
    floats,
    integers,
    layout,
)
from evenvoice.engine.compiled.simd import Vector, largest, load, maximum, store, total
from evenvoice.engine.estimate import Estimates, warp_gains
from evenvoice.engine.neural import echoes, points
from evenvoice.engine.outputs.gain import band_gains
from evenvoice.engine.spectrum import fft, mel
from evenvoice.engine.warp.modes import is_warped
from evenvoice.presets import FULL_SCALE, PRESETS, Preset

_LEAD = 2
"""Frames of silence before an utterance, with the first frame's gains, so that its first sample is covered."""
_REFINEMENTS, _LARGEST_REFINEMENT = 3, 1.5
"""Rounds of correcting a frame's filter, and the most nepers by which one may change a band."""
_COMFORTABLE, _MOST_DOWN, _MOST_COLOUR = -3.1, 4.1, 2.0
"""Nepers. Speech is turned down to that far from the model's usual level, which is about -33 dBFS, by 18 dB at most.
That leaves room for a warp's gains, and a recognizer whose own mean starts from a default errs less at first.
For the same reason each band's mean is moved towards the usual shape, by 9 dB at most."""

_TABLES = layout(
    plan=fft.PLAN,
    axis=points.AXIS,
    length=integers(),
    hop=integers(),
    bands=integers(),
    analysis=floats(fft.SIZE),
    synthesis=floats(fft.SIZE),
    spread=floats(BANDS, fft.BINS),
)
_MEMORY = layout(
    transform=fft.TRANSFORM,
    refined=integers(),
    masked=integers(),  # Whether the estimates have fine gains.
    banded=integers(),  # Whether the bands have gains of their own, besides any fine ones.
    cancelling=integers(),
    levelled=integers(),
    coloured=integers(),
    usual=floats(BANDS),
    wanted=floats(BANDS),
    asked=floats(BANDS),
    energies=floats(BANDS),
    amplitudes=floats(fft.BINS),
    fine=floats(fft.BINS),
    overlap=floats(fft.BINS),
    history=echoes.HISTORY,
)


@cache
def _tables(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    fft.prepare(tables.plan)
    tables["axis"] = points.axis_of(preset)
    tables.length, tables.hop, tables.bands = preset.window, preset.hop, preset.bands
    window, margin = np.hamming(preset.window), preset.window // 2 - preset.hop
    fill(tables.analysis, window / FULL_SCALE)
    fill(tables.synthesis, np.pad(np.hanning(2 * preset.hop + 1)[:-1], margin) / window)
    fill(tables.spread, mel.interpolation(preset, mel.bin_frequencies(preset)))
    return tables


@inline
def _towards_usual(memory: Record, estimate: Record, bands: int) -> Vector:
    """The log gains that stand in for mean normalization. The level is never turned up."""
    gap = load(memory.usual) - load(estimate.mean)
    level = total(gap) / bands
    down = min(max(level + _COMFORTABLE, -_MOST_DOWN), 0.0)
    return down + memory.coloured * clip(gap - level, -_MOST_COLOUR, _MOST_COLOUR)


@inline
def _band_energies(tables: Record, power: Vector, out: Floats) -> Vector:
    for b in range(tables.bands):
        out[b] = total(power * load(tables.spread, b))
    return log(load(out) + 1e-20)


@kernel
def _design_filter(tables: Record, memory: Record) -> None:
    """Set the amplitude on each bin so that each band's energy changes by its `wanted` log gain.

    Bands overlap, so a line through the gains blurs them, and a blurred warp only half moves a
    formant. What each band falls short by is therefore measured, and added on.
    """
    store(memory.asked, load(memory.wanted))
    real, imag, wanted = load(memory.transform.real), load(memory.transform.imag), load(memory.wanted)
    power = real * real + imag * imag
    before = _band_energies(tables, power, memory.energies)
    for _ in range(_REFINEMENTS):
        shaped = power * exp(weigh_rows(memory.asked, tables.spread, tables.bands))
        shortfall = wanted - (_band_energies(tables, shaped, memory.energies) - before)
        store(memory.asked, load(memory.asked) + clip(shortfall, -_LARGEST_REFINEMENT, _LARGEST_REFINEMENT))
    store(memory.amplitudes, exp(0.5 * weigh_rows(memory.asked, tables.spread, tables.bands)))


@kernel
def _filter_frames(
    table_box: Box,
    memory_box: Box,
    learned_box: Box,
    samples: Floats,
    estimates: Estimates,
    lead: int,
    last: bool,
    out: Floats,
) -> None:
    """Each frame completes one hop of `out`: the hop that ends at its middle.

    The `lead` frames before the first estimate take its gains, and any after the last keep that one's.
    """
    tables, memory = table_box[0], memory_box[0]
    t, hop, middle = memory.transform, tables.hop, tables.length // 2
    for row in range(len(out) // hop):
        if max(row - lead, 0) < len(estimates):
            estimate = estimates[max(row - lead, 0)]
            if memory.masked:
                points.to_bins(tables.axis, estimate.fine_gain, memory.fine)
            if memory.refined:
                store(memory.wanted, warp_gains(estimate))
            elif memory.levelled:
                store(memory.wanted, band_gains(estimate) + _towards_usual(memory, estimate, tables.bands))
            else:
                store(memory.wanted, band_gains(estimate))
        frame = samples[row * hop : row * hop + tables.length]
        store(t.samples, 0)
        for n in range(len(frame)):
            t.samples[n] = frame[n] * tables.analysis[n]
        fft.forward(tables.plan, t)
        if memory.cancelling:
            echoes.cancel(learned_box[0].echoes, memory.history, t.real, t.imag)
        if memory.banded:
            _design_filter(tables, memory)
        store(t.real, load(t.real) * load(memory.amplitudes) * load(memory.fine))
        store(t.imag, load(t.imag) * load(memory.amplitudes) * load(memory.fine))
        t.last_real *= memory.amplitudes[-1] * memory.fine[-1]
        fft.inverse(tables.plan, t)
        # A frame that would pass full scale is turned down whole. A cross-fade of two that do not, cannot.
        kept = load(t.samples) * load(tables.synthesis)
        bare = load(t.samples) / maximum(FULL_SCALE * load(tables.analysis), 0.01)
        inside = bare * (load(tables.synthesis) / maximum(load(tables.synthesis), 1e-12))
        store(t.samples, kept * (1 / max(1.0, largest(maximum(inside, 0 - inside)))))
        rising, falling, done = t.samples[middle - hop :], t.samples[middle:], out[row * hop :]
        for n in range(hop):
            done[n] = min(max(memory.overlap[n] + rising[n], np.float32(-1)), np.float32(1))
            memory.overlap[n] = falling[n]
    if last and memory.cancelling:
        echoes.end_utterance(learned_box[0].echoes, memory.history)


class Audio:
    """Takes the samples as they arrive and the estimates as they leave, and gives audio aligned with the input."""

    def __init__(self, config: Config, tables: Record, learned: Record) -> None:
        memory, self._preset = allocate(_MEMORY), PRESETS[config.preset]
        memory.levelled = config.cmn and config.noise == "vts" and config.features != "scale-cepstrum"
        memory.coloured, memory.usual = is_warped(config), tables.listening.usual_channel
        memory.refined = config.target == "neural"
        memory.masked = memory.refined or config.focus == "near"
        memory.banded = not memory.refined or is_warped(config)
        memory.cancelling = memory.refined and config.noise == "vts"
        self._boxes = boxed(_tables(PRESETS[self._preset.model])), boxed(memory), boxed(learned)
        self._begin()

    def _begin(self) -> None:
        hop, before = self._preset.hop, _LEAD * self._preset.hop + self._preset.overhang
        self._held = np.zeros(before, np.float32)
        self._early = before + hop - self._preset.window // 2  # Output from before the first sample.
        self._owed, memory = 0, self._boxes[1][0]
        memory.wanted, memory.amplitudes, memory.fine, memory.overlap = 0, 1, 1, 0  # For a clip too short for a frame.

    def push(self, samples: Floats, estimates: Estimates, last: bool) -> Floats:
        """With `last`, the output catches up with the input."""
        self._held, hop = np.concatenate((self._held, samples)), self._preset.hop
        self._owed += len(samples)
        lead = _LEAD if self._early and len(estimates) else 0
        frames = -(-(self._owed + self._early) // hop) if last else lead + len(estimates)
        out = np.empty(frames * hop, np.float32)
        direct[_filter_frames](*self._boxes, self._held, estimates, lead, last, out)
        if last:
            out = out[self._early :][: self._owed]
            self._begin()
        elif frames:
            self._held, out, self._early = self._held[len(out) :].copy(), out[self._early :], 0
            self._owed -= len(out)
        return out

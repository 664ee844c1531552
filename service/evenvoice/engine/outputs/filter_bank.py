"""Any Mel filter bank, and its cepstra.

The estimate's gains are spread over the frame's own spectrum, which is then read at the warped
frequencies. Harmonics and all else that is finer than the model's bands therefore survive.
"""

from functools import lru_cache

import numpy as np

from evenvoice.config import Config, preset_of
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
from evenvoice.engine.compiled.simd import Vector, load, maximum, store
from evenvoice.engine.estimate import Estimates, noise_gains
from evenvoice.engine.speaker.mean import pause_offset
from evenvoice.engine.spectrum import fine_bands, mel
from evenvoice.engine.spectrum.cepstra import mfcc_matrix
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.warp import apply
from evenvoice.engine.warp.functions import piecewise_linear
from evenvoice.presets import FULL_SCALE, MOST_BANDS, PRESETS, Preset

_MEMORY = 1500  # Speech frames that the fine mean remembers.
_PRIOR = 100  # Frames' worth of belief that it is 0.
_MAX_DEVIATION = 7.0  # Nepers. A band that lies further from the mean in one frame counts as this far.

_TABLES = layout(
    axis=fine_bands.AXIS,
    own_bands=integers(),
    bands=integers(),
    own_log_areas=floats(BANDS),
    interpolation=floats(BANDS, BINS),
    sources=floats(len(apply.GRID), BINS),  # For each warp, the place in the spectrum that each bin reads.
    filters=floats(BINS, MOST_BANDS),
    scale=floats(),
    floor=floats(),
    inverse_areas=floats(MOST_BANDS),
    used=floats(MOST_BANDS),  # 0 for padding, and for a filter so narrow that it holds no bin.
    pause_offset=floats(MOST_BANDS),
    cosines=floats(MOST_BANDS, MOST_BANDS),
)
_WORK = layout(
    cmn=integers(),
    neural=integers(),
    masked=integers(),  # Whether the estimates have fine gains.
    cepstral=integers(),
    gains=floats(BANDS),
    cleaned=floats(BINS),
    warped=floats(BINS),
    row=floats(MOST_BANDS),
)
# What is left of the mean of speech once the estimate's own is out, and the bank that it was learned on.
LEARNED = layout(mean=floats(MOST_BANDS), frames=floats(), bands=integers(), high=floats())


@lru_cache(maxsize=16)
def _tables(preset: Preset) -> Record:
    tables, own = allocate(_TABLES), PRESETS[preset.model]
    hertz, filters = mel.bin_frequencies(preset), mel.filter_bank(preset)
    tables["axis"] = fine_bands.axis_of(own)
    tables.own_bands, tables.bands = own.bands, preset.bands
    fill(tables.own_log_areas, np.log(mel.filter_bank(own).sum(axis=1)))
    fill(tables.interpolation, mel.interpolation(own, hertz))
    tables.sources = [np.interp(hertz, *piecewise_linear(own, warp)) / hertz[1] for warp in apply.GRID]
    fill(tables.filters, filters.T)
    tables.scale, tables.floor = (preset.full_scale / FULL_SCALE) ** 2, preset.energy_floor
    fill(tables.inverse_areas, 1 / np.maximum(filters.sum(axis=1), 1e-6))
    fill(tables.used, filters.any(axis=1))
    fill(tables.pause_offset, pause_offset(preset.bands))
    fill(tables.cosines, mfcc_matrix(preset.bands, preset.cepstra))
    return tables


@inline
def _energies(tables: Record, work: Record, estimate: Record) -> Vector:
    """Of the frame's spectrum, after `work.gains` and the warp."""
    store(work.cleaned, load(estimate.power) * exp(weigh_rows(work.gains, tables.interpolation, tables.own_bands)))
    if work.masked:
        fine_bands.to_bins(tables.axis, estimate.fine_gain, work.warped)
        store(work.cleaned, load(work.cleaned) * load(work.warped) * load(work.warped))
    point, share = apply.points_around(estimate.warp)
    below = load(tables.sources, point)
    store(work.warped, clip(below + share * (load(tables.sources, point + 1) - below), 0, BINS - 1))
    for k in range(BINS):
        left = min(np.uint32(work.warped[k]), np.uint32(BINS - 2))
        past = work.warped[k] - np.float32(left)
        work.warped[k] = (np.float32(1) - past) * work.cleaned[left] + past * work.cleaned[left + np.uint32(1)]
    return weigh_rows(work.warped, tables.filters, BINS)


@inline
def _less_fine_mean(tables: Record, learned: Record, x: Vector, speech: float) -> Vector:
    learned.frames = min(learned.frames + speech, _MEMORY)
    step = clip(x - load(learned.mean), -_MAX_DEVIATION, _MAX_DEVIATION) * (speech / (learned.frames + _PRIOR))
    store(learned.mean, load(learned.mean) + load(tables.used) * step)
    return load(tables.used) * (x - load(learned.mean) - load(tables.pause_offset))


@kernel
def _write(table_box: Box, work_box: Box, learned_box: Box, estimates: Estimates, out: Floats) -> None:
    tables, work, learned = table_box[0], work_box[0], learned_box[0].filter_bank
    for t, estimate in enumerate(estimates):
        cleaning = noise_gains(estimate) * (1 - work.neural)
        if work.cmn:
            store(work.gains, cleaning - load(estimate.mean) + load(tables.own_log_areas))
            over_mean = log(maximum(_energies(tables, work, estimate) * load(tables.inverse_areas), tables.floor))
            store(work.row, _less_fine_mean(tables, learned, over_mean, estimate.frame_speech))
        else:
            store(work.gains, cleaning)
            store(work.row, log(maximum(_energies(tables, work, estimate) * tables.scale, tables.floor)))
        if work.cepstral:
            store(work.row, weigh_rows(work.row, tables.cosines, tables.bands))
        for d in range(out.shape[1]):
            out[t, d] = work.row[d]


class FilterBank:
    def __init__(self, config: Config, tables: Record, learned: Record) -> None:
        preset, work, fine = preset_of(config), allocate(_WORK), learned.filter_bank
        work.cmn, work.cepstral, work.neural = config.cmn, config.features == "mfcc", config.target == "neural"
        work.masked = config.target == "neural" or config.focus == "near"
        if config.cmn and (fine.bands, fine.high) != (preset.bands, preset.high):
            fine["mean"], fine.frames, fine.bands, fine.high = 0, 0, preset.bands, preset.high
        self._boxes = boxed(_tables(preset)), boxed(work), boxed(learned)
        self._width = config.dim // (1 + config.deltas)

    def push(self, samples: Floats, estimates: Estimates, last: bool) -> Floats:
        out = np.empty((len(estimates), self._width), np.float32)
        direct[_write](*self._boxes, estimates, out)
        return out

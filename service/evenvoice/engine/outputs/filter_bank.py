"""Any Mel filter bank, and its cepstra.

The estimate's gains are spread over the frame's own spectrum, which is then read at the warped
frequencies. Harmonics and all else that is finer than the model's bands therefore survive.
"""

from functools import lru_cache

import numpy as np

from evenvoice.config import Config, has_masks, preset_of
from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import clip, log, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load, maximum, segment, store, store_row
from evenvoice.engine.compiled.stages import FLOATS, Binding, stage
from evenvoice.engine.estimate import Estimate, Queue, both_masks, clean_mean
from evenvoice.engine.model.tables import ModelTables
from evenvoice.engine.speaker.mean import pause_offset
from evenvoice.engine.spectrum import fine_bands, interpolation, mel
from evenvoice.engine.spectrum.cepstra import mfcc_matrix
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.units import from_db
from evenvoice.engine.warp import apply
from evenvoice.engine.warp.functions import piecewise_linear
from evenvoice.presets import FULL_SCALE, MOST_BANDS, PRESETS, Preset

# The fine mean is what is left of the mean of speech in these filters, once the estimate's own mean is out.
_MEMORY = 1500  # Speech frames that the fine mean remembers.
_PRIOR = 100  # Frames' worth of belief that the fine mean is 0.
_MAX_DEVIATION = from_db(30.4)  # A band that lies further from the mean in one frame counts as this far.
_GROUP = 16  # Neighbouring filters that are applied together, over only the bins that they hold.
_GROUPS = MOST_BANDS // _GROUP

_TABLES = layout(
    axis=fine_bands.Axis,
    bands=integers(),
    interpolation=interpolation.TABLE,
    sources=floats(len(apply.GRID), BINS),  # For each warp, the place in the spectrum that each bin reads.
    filters=floats(_GROUPS * BINS, _GROUP),
    bin_ranges=integers(_GROUPS, 2),  # The first bin that a group's filters hold, and the number that they hold.
    scale=floats(),
    floor=floats(),
    inverse_areas=floats(MOST_BANDS),
    used=floats(MOST_BANDS),  # 0 for padding, and for a filter so narrow that it holds no bin.
    pause_offset=floats(MOST_BANDS),
    cosines=floats(MOST_BANDS, MOST_BANDS),
)
_WORK = layout(
    cmn=integers(),
    masked=integers(),  # Whether the estimates have masks.
    cepstral=integers(),
    gains=floats(BANDS),
    cleaned=floats(BINS),
    warped=floats(BINS),
    energies=floats(_GROUPS, _GROUP),
    row=floats(MOST_BANDS),
)
# The fine mean, its weight, and the filter bank that it was learned on.
LEARNED = layout(mean=floats(MOST_BANDS), frames=floats(), bands=integers(), high=floats())


@lru_cache(maxsize=16)
def _tables(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    own = PRESETS[preset.model]
    hertz = mel.bin_frequencies(preset)
    filters = mel.filter_bank(preset)
    tables["axis"] = fine_bands.axis_of(own)
    tables.bands = preset.bands
    interpolation.prepare(tables.interpolation, own)
    tables.sources = [np.interp(hertz, *piecewise_linear(own, warp)) / hertz[1] for warp in apply.GRID]
    for group, start in enumerate(range(0, preset.bands, _GROUP)):
        held = np.flatnonzero(filters[start : start + _GROUP].any(axis=0))
        tables.bin_ranges[group] = held[0], held[-1] + 1 - held[0]
        fill(tables.filters[group * BINS :][:BINS], filters[start : start + _GROUP, held[0] :].T)
    tables.scale = (preset.full_scale / FULL_SCALE) ** 2
    tables.floor = preset.energy_floor
    fill(tables.inverse_areas, 1 / np.maximum(filters.sum(axis=1), 1e-6))
    fill(tables.used, filters.any(axis=1))
    fill(tables.pause_offset, pause_offset(preset.bands))
    fill(tables.cosines, mfcc_matrix(preset.bands, preset.cepstra))
    return tables


@inline
def _energies(tables: Record, work: Record, estimate: Estimate) -> Vector:
    """The filters' energies, after `work.gains`, the masks and the warp."""
    interpolation.to_bins(tables.interpolation, work.gains, 1.0, work.cleaned)
    store(work.cleaned, load(estimate.power) * load(work.cleaned))
    if work.masked:
        fine_bands.to_bins(tables.axis, both_masks(estimate), work.warped)
        store(work.cleaned, load(work.cleaned) * load(work.warped) * load(work.warped))
    point, share = apply.points_around(estimate.warp)
    below = load(tables.sources, point)
    # `work.warped` first holds the place that each bin reads, and then the power that is read there.
    store(work.warped, clip(below + share * (load(tables.sources, point + 1) - below), 0, BINS - 1))
    for k in range(BINS):
        left = min(np.uint32(work.warped[k]), np.uint32(BINS - 2))
        past = work.warped[k] - np.float32(left)
        work.warped[k] = (np.float32(1) - past) * work.cleaned[left] + past * work.cleaned[left + np.uint32(1)]
    groups = (tables.bands + _GROUP - 1) // _GROUP
    for group in range(groups):
        first, bins = tables.bin_ranges[group, 0], tables.bin_ranges[group, 1]
        store_row(work.energies, group, weigh_rows(work.warped[first:], tables.filters, bins, group * BINS))
    return segment(work.energies, 0, MOST_BANDS)


@inline
def _less_fine_mean(tables: Record, learned: Record, x: Vector, speech: float) -> Vector:
    learned.frames = min(learned.frames + speech, _MEMORY)
    step = clip(x - load(learned.mean), -_MAX_DEVIATION, _MAX_DEVIATION) * (speech / (learned.frames + _PRIOR))
    store(learned.mean, load(learned.mean) + load(tables.used) * step)
    return load(tables.used) * (x - load(learned.mean) - load(tables.pause_offset))


@stage(Queue, FLOATS)
def render(tables: Record, work: Record, learned: Record, queue: Queue, out: Floats) -> None:
    estimate = queue.frames[queue.oldest]
    if work.cmn:
        store(work.gains, load(estimate.band_gain) - clean_mean(estimate) + load(tables.axis.log_areas))
    else:
        store(work.gains, load(estimate.band_gain))
    energies = _energies(tables, work, estimate)
    if work.cmn:
        over_mean = log(maximum(energies * load(tables.inverse_areas), tables.floor))
        store(work.row, _less_fine_mean(tables, learned, over_mean, estimate.frame_speech))
    else:
        store(work.row, log(maximum(energies * tables.scale, tables.floor)))
    if work.cepstral:
        store(work.row, weigh_rows(work.row, tables.cosines, tables.bands))
    for d in range(len(out)):
        out[d] = work.row[d]


def bind(config: Config, tables: ModelTables, learned: Record) -> Binding:
    preset = preset_of(config)
    work = allocate(_WORK)
    work.cmn = config.cmn
    work.cepstral = config.features == "mfcc"
    work.masked = has_masks(config)
    if config.cmn and (learned.bands, learned.high) != (preset.bands, preset.high):
        learned["mean"] = 0  # It was learned on another filter bank.
        learned.frames = 0
        learned.bands = preset.bands
        learned.high = preset.high
    return Binding(render, _tables(preset), work)

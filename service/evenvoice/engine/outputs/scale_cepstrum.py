"""The scale cepstrum (Umesh, Cohen and Nelson, section 3).

On a logarithmic frequency axis a longer vocal tract only shifts the envelope, and the magnitude of
a Fourier transform does not see a shift. These features therefore need no warp.

Eq. 6 is read as log(|S| E). Read as E log |S|, it is no steadier than MFCC when formants move.
"""

from functools import cache

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import log, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, fill, floats, integers, layout
from evenvoice.engine.compiled.simd import load, maximum, segment, sqrt, store, total
from evenvoice.engine.compiled.stages import FLOATS, Binding, stage
from evenvoice.engine.estimate import Queue
from evenvoice.engine.gains import limited
from evenvoice.engine.model.tables import ModelTables
from evenvoice.engine.spectrum import framing, mel
from evenvoice.presets import CEPSTRA, PRESETS, Preset, Seconds

_EDGES = (100, 240, 550, 1280, 3000, 7000)  # The edges of the paper's five bands, in Hz.
_EDGES_RATE = 16000  # The sample rate that those edges are for.
_SAMPLES_PER_BAND = (8, 12, 21, 35, 52)
_SAMPLES = sum(_SAMPLES_PER_BAND)
_TRANSFORM_SIZE = 256
_SUBFRAME: Seconds = 0.006
_SUBFRAME_HOP: Seconds = 0.002
_LAGS = 96  # A subframe's samples at 16 kHz.
_MEAN_FRAMES = 1000  # The memory of the running mean.

_TABLES = layout(
    length=integers(),
    bands=integers(),
    subframe=integers(),
    subframe_hop=integers(),
    window=floats(_LAGS),
    cosines=floats(_LAGS, _SAMPLES),
    emphasis=floats(_SAMPLES),  # The paper's E, which does the work of pre-emphasis.
    interpolation=floats(BANDS, _SAMPLES),
    transform_cos=floats(CEPSTRA, _SAMPLES),
    transform_sin=floats(CEPSTRA, _SAMPLES),
)
_WORK = layout(
    cmn=integers(), subframe=floats(2 * _LAGS), correlation=floats(_LAGS), gains=floats(BANDS), powers=floats(BANDS)
)
LEARNED = layout(mean=floats(BANDS), frames=floats())


def sample_frequencies(preset: Preset) -> Floats:
    """Eq. 4: logarithmic steps within each of five bands. At 8 kHz the last band ends at 3.5 kHz, at the same step."""
    bands = zip(_EDGES, _EDGES[1:], _SAMPLES_PER_BAND, strict=False)
    hertz = np.concatenate([np.geomspace(low, high, count, endpoint=False) for low, high, count in bands])
    return hertz[hertz < _EDGES[-1] * preset.rate / _EDGES_RATE]


@cache
def _tables(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    hertz = sample_frequencies(preset)
    tables.length = preset.window
    tables.bands = preset.bands
    tables.subframe = size = round(_SUBFRAME * preset.rate)
    tables.subframe_hop = round(_SUBFRAME_HOP * preset.rate)
    fill(tables.window, np.hamming(size))
    lags = np.arange(size)
    lag_window = np.hamming(2 * size - 1)[size - 1 :] * np.where(lags, 2, 1)  # Each lag but 0 stands for two.
    fill(tables.cosines, lag_window[:, None] * np.cos(2 * np.pi * np.outer(lags, hertz) / preset.rate))
    fill(tables.interpolation, mel.interpolation(preset, hertz))
    fill(tables.emphasis, np.sqrt(hertz))
    exponents = -2j * np.pi * np.outer(np.arange(CEPSTRA), np.arange(len(hertz))) / _TRANSFORM_SIZE
    transform = len(hertz) ** -0.5 * np.exp(exponents)
    fill(tables.transform_cos, transform.real)
    fill(tables.transform_sin, transform.imag)
    return tables


@kernel
def _smoothed_autocorrelation(tables: Record, work: Record, frame: Floats) -> None:
    """The mean autocorrelation of short overlapping subframes, which are too short to resolve the pitch."""
    correlation = 0 * load(work.correlation)
    count = 0
    offset = frame.mean()
    for start in range(0, len(frame) - tables.subframe + 1, tables.subframe_hop):
        for n in range(tables.subframe):
            work.subframe[n] = (frame[start + n] - offset) * tables.window[n]
        for n in range(tables.subframe):
            correlation += work.subframe[n] * segment(work.subframe, n, _LAGS)
        count += 1
    store(work.correlation, correlation * (1 / count))


@stage(Queue, FLOATS)
def render(tables: Record, work: Record, learned: Record, queue: Queue, out: Floats) -> None:
    estimate = queue.frames[queue.oldest]
    noise_gain = limited(load(estimate.band_gain) + load(estimate.mask_gain), estimate)
    store(work.gains, noise_gain + load(estimate.focus_gain))
    frame = framing.between(queue.window, estimate.start, estimate.start + tables.length)
    _smoothed_autocorrelation(tables, work, frame)
    spectrum = weigh_rows(work.correlation, tables.cosines, tables.subframe)  # Eq. 5.
    envelope = log(maximum(spectrum, 0 - spectrum) * load(tables.emphasis) + 1e-4)
    envelope += weigh_rows(work.gains, tables.interpolation, tables.bands)
    for k in range(CEPSTRA):  # Eq. 6.
        real, imag = total(envelope * load(tables.transform_cos, k)), total(envelope * load(tables.transform_sin, k))
        work.powers[k] = real**2 + imag**2
    magnitudes = sqrt(load(work.powers))
    learned.frames = min(learned.frames + 1, _MEAN_FRAMES)
    store(learned.mean, load(learned.mean) + (magnitudes - load(learned.mean)) * (1 / learned.frames))
    for k in range(CEPSTRA):
        out[k] = np.sqrt(work.powers[k]) - (learned.mean[k] if work.cmn else 0)


def bind(config: Config, tables: ModelTables, _learned: Record) -> Binding:
    work = allocate(_WORK)
    work.cmn = config.cmn
    return Binding(render, _tables(PRESETS[PRESETS[config.preset].model]), work)

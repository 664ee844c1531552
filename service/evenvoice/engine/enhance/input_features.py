"""The input features of the mask network, which the focus network shares. None depends on the recording's level.

A spectral feature has a value for each fine band, and a scalar feature has one for the whole frame. Their offsets and
factors only bring each to about 0 ± 1, and must stay as they were in training.
"""

from functools import cache

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, log, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, allocate, field, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, load, store, store_row
from evenvoice.engine.estimate import LOOK_AHEAD, RING, Estimate, Queue
from evenvoice.engine.spectrum import analyser, fine_bands, mel
from evenvoice.engine.spectrum.fft import BINS, SPECTRUM
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.presets import Hertz, Preset

AHEAD = (0, 1, 2, 4)  # The frames that a network sees, counted from the first one that it answers for.
# The rows of the spectral features. `OVER_SPEECH` is the first of four, one for each of `AHEAD`.
OVER_NOISE = 0
OVER_SPEECH = 1
OVER_RECENT = 5
CONTEXT = 6
PITCH_COMB = 7
SPECTRAL = 8
_SPEECH, _FRAME_SPEECH, _SNR, _ROOM, SCALARS = range(5)  # The places of the mask network's scalar features.
_RECENT_RATE = 0.05  # A frame's share in the recent spectrum. What stays for longer is a hum, a note or reverberation.
_INPUT_SCALE = 1 / 3  # Brings log energies to about unit spread.
_LIMIT = 5.0  # The largest magnitude of a scaled feature.
_DEEMPHASIS_CORNER: Hertz = 200  # Below this, pre-emphasis is not undone, so that rumble counts for little in a level.


@record
class FeatureTables:
    axis: fine_bands.Axis
    analysis: analyser.Analyser
    combs: Floats = floats(BINS, FINE_BANDS)  # Row T peaks at the harmonics of a pitch period of T samples.
    level_weights: Floats = floats(FINE_BANDS)  # These weigh a spectrum into its mean power before pre-emphasis.


@record
class Features:
    spectral: Floats = floats(SPECTRAL, FINE_BANDS)
    scalars: Floats = floats(SCALARS)
    spectra: Floats = floats(RING, FINE_BANDS)  # Log power, of this frame and those that follow it.
    recent: Floats = floats(FINE_BANDS)  # The running mean of earlier frames' log power.
    # Working space, for the values that a function must index.
    power: Floats = floats(FINE_BANDS)
    energies: Floats = floats(BANDS)
    bands: Floats = floats(BANDS)
    frames: int = field(np.int64)  # Frames of this utterance so far.


@cache
def tables_of(preset: Preset) -> FeatureTables:
    tables = allocate(FeatureTables)
    hertz = mel.bin_frequencies(preset)
    tables.axis = fine_bands.axis_of(preset)
    analyser.prepare(tables.analysis, preset)
    tables.combs = np.cos(2 * np.pi * np.outer(np.arange(BINS), hertz) / preset.rate) @ fine_bands.averaging(preset)
    deemphasis = 1 / mel.emphasis(preset, np.maximum(hertz, _DEEMPHASIS_CORNER))
    tables.level_weights = np.bincount(tables.axis.fine_band, deemphasis, FINE_BANDS) / deemphasis.sum()
    return tables


@inline
def spectrum(features: Features, ahead: int) -> Vector:
    """The log power of the frame that is `ahead` frames after the current one."""
    return load(features.spectra, (features.frames - 1 + ahead) % RING)


@inline
def interpolated(axis: fine_bands.Axis, features: Features, bands: Vector) -> Vector:
    """From the Mel bands to the fine ones."""
    store(features.bands, bands)
    return weigh_rows(features.bands, axis.interpolation, axis.bands)


@inline
def noise_spectrum(axis: fine_bands.Axis, features: Features, estimate: Estimate) -> Vector:
    return interpolated(axis, features, load(estimate.noise) - load(axis.log_areas))


@inline
def scaled(log_power: float) -> float:
    return min(max(_INPUT_SCALE * log_power, -_LIMIT), _LIMIT)


@inline
def scaled_spectrum(axis: fine_bands.Axis, log_power: Vector) -> Vector:
    return load(axis.present) * clip(_INPUT_SCALE * log_power, -_LIMIT, _LIMIT)


@inline
def set_spectral(axis: fine_bands.Axis, features: Features, row: int, log_power: Vector) -> None:
    store_row(features.spectral, row, scaled_spectrum(axis, log_power))


@kernel
def advance(axis: fine_bands.Axis, features: Features, queue: Queue) -> None:
    """Move on to the queue's oldest frame. At the end of an utterance, its last frame stands for those to follow."""
    now = features.frames
    if now:
        rate = max(_RECENT_RATE, 1 / now)
        store(features.recent, rate * spectrum(features, 0) + (1 - rate) * load(features.recent))
    features.frames += 1
    for ahead in range(LOOK_AHEAD if now else 0, RING):
        frame = queue.frames[(queue.oldest + min(ahead, queue.waiting)) % RING]
        fine_bands.from_bins(axis, frame.power, features.power)
        store_row(features.spectra, (now + ahead) % RING, log(load(features.power) + 1e-6))


@inline
def set_shared_inputs(tables: FeatureTables, features: Features, estimate: Estimate, noise: Vector) -> None:
    """The spectral features that are the same for both networks."""
    axis = tables.axis
    now = spectrum(features, 0)
    comb = load(tables.combs, round(estimate.period * tables.analysis.hop) % BINS)
    set_spectral(axis, features, OVER_NOISE, now - noise - 1)
    set_spectral(axis, features, OVER_RECENT, 2 * (now - load(features.recent)) * (features.frames > 1))
    set_spectral(axis, features, PITCH_COMB, 15 * estimate.periodicity * comb)


@kernel
def set_mask_inputs(tables: FeatureTables, features: Features, estimate: Estimate) -> None:
    """The mask network's context is the band gains, and it compares the frames with the mean of speech."""
    axis = tables.axis
    scalars = features.scalars
    speech = interpolated(axis, features, load(estimate.mean) - load(axis.log_areas))
    set_shared_inputs(tables, features, estimate, noise_spectrum(axis, features, estimate))
    for n, ahead in enumerate(AHEAD):
        set_spectral(axis, features, OVER_SPEECH + n, spectrum(features, ahead) - speech)
    set_spectral(axis, features, CONTEXT, 1.5 * interpolated(axis, features, load(estimate.noise_gain)) + 3)
    scalars[_SPEECH] = 2 * estimate.speech - 1
    scalars[_FRAME_SPEECH] = 2 * estimate.frame_speech - 1
    scalars[_SNR] = min(max(estimate.snr_db, 0.0), 40.0) / 10 - 1.5
    scalars[_ROOM] = estimate.room


@inline
def gain_of_mask(tables: FeatureTables, features: Features, estimate: Estimate, mask: Vector) -> Vector:
    """The change that `mask` makes to the frame's log Mel energies."""
    bins = scratch(SPECTRUM).bins
    fine_bands.to_bins(tables.axis, mask, bins)
    store(bins, load(bins) * load(bins) * load(estimate.power))
    analyser.apply_filters(tables.analysis, bins, features.energies)
    masked = log(load(features.energies) + tables.analysis.energy_floor)
    return load(tables.analysis.used) * masked - load(estimate.log_mel)

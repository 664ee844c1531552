"""Suppress the residual echo that the linear canceller leaves: a loudspeaker's distortion, a tail, or a changed path.

A recognizer writes down a voice that is only turned down, so the gains reach 0. They come from a network of the mask's
design, with weights of its own, which sees one frame ahead. What they take away is filled with comfort noise of the
room's own colour, since the later stages would take the end of a digital silence for speech.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, exp, log, sigmoid
from evenvoice.engine.compiled.records import Floats, Record, allocate, floats, record, scratch
from evenvoice.engine.compiled.simd import (
    Vector,
    load,
    maximum,
    minimum,
    segment,
    sqrt,
    store,
    store_row,
    store_segment,
    total,
)
from evenvoice.engine.enhance import input_features, mask_network
from evenvoice.engine.enhance.input_features import SCALARS, SPECTRAL
from evenvoice.engine.front.spectra import TILE, TINY, Spectrum, plus, power, scaled, store_tile, tile_of
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS, SPECTRUM
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.engine.units import from_db
from evenvoice.presets import PRESETS

_GAIN_RANGE = (0.01, 0.8)  # A sigmoid reaches neither 0 nor 1, so this much of it is stretched to reach both.

_NOISE_FORGETTING = 0.8  # The forgetting factor, for each hop, of the smoothed power whose minimum gives the noise.
_NOISE_RISE = 1.04  # The most by which that minimum rises in a hop: 10 dB a second.
_NOISE_RISE_IN_ECHO = 1.005  # The same while there may be an echo: 1.4 dB a second.
_NOISE_BIAS = 1.5  # The noise's mean over that minimum.
_MASKED = 0.1  # An echo with this share of the noise's power is lost in it.
_LOUDEST_COMFORT_NOISE = 2e-4  # Of the microphone's mean power: -37 dB.
_PHASES = 4096  # The places in the table of random phases at which a frame's comfort noise can begin.
_PHASE_MULTIPLIER = 1229  # With the increment, a linear congruential generator that visits every one of those places.
_PHASE_INCREMENT = 311

_TAIL_DECAY = 0.7  # Of the reference's power in a hop, as in a room with a reverberation time of 0.6 s.
_POWER_RATE = 0.02  # The share of the way to a frame's power that a mean power goes in a hop.
# The rows of `Levels.coupling`: from the reference's tail to the error, and from its nearby lags to the microphone.
_TO_ERROR, _TO_MIC = range(2)
_COUPLING_FALL = from_db(1.1)  # The most by which a coupling falls in a hop.
_COUPLING_RISE = from_db(0.35)  # It rises more slowly, since in double-talk the near end adds to the power.
_SURE_ECHO = (0.001, 1.0)  # The shares of the linear echo's power that are surely in the error, and in the microphone.
_USUAL_RESIDUAL = 0.1  # The share of the echo that a young linear filter is taken to leave: an ERLE of 10 dB.

# The rows of the spectral inputs. Each is the error's power over another, in this frame or, for `_NEXT`, in the next.
(
    _OVER_NOISE,
    _OVER_MIC,
    _OVER_ECHO,
    _OVER_MISADJUSTMENT,
    _OVER_TAIL,
    _OVER_NEARBY,
    _NEXT_OVER_ERROR,
    _NEXT_OVER_RESIDUAL,
) = range(SPECTRAL)
_SCORE, _MISMATCH, _ERLE, _LEVEL = range(SCALARS)
_RATIO_SCALE = 1 / 3  # Brings a ratio in log power to about unit spread.
_RATIO_LIMIT = 3  # Of a ratio, once it is scaled: 39 dB.


@record
class Powers:
    """Of one frame, in the fine bands."""

    mic: Floats = floats(FINE_BANDS)
    echo: Floats = floats(FINE_BANDS)  # The canceller's estimate.
    error: Floats = floats(FINE_BANDS)  # Of the microphone less that estimate.
    misadjustment: Floats = floats(FINE_BANDS)  # The residual echo that the canceller expects to have left.
    reference: Floats = floats(FINE_BANDS)  # At the echo's lag.
    nearby: Floats = floats(FINE_BANDS)  # The reference's mean over the lags around that one.


@record
class Levels:
    smoothed: Floats = floats(FINE_BANDS)  # The error's power.
    minimum: Floats = floats(FINE_BANDS)  # Of `smoothed`. It rises slowly, and gives the noise.
    tail: Floats = floats(FINE_BANDS)  # The reference's power, falling no faster than a room's.
    coupling: Floats = floats(2, FINE_BANDS)  # Gains in log power. That to the microphone is minus the ERL.
    mic: float  # The running mean of a frame's whole power.
    error: float


@record
class Inputs:
    """What the network is given for one frame. Training takes these from the engine."""

    spectral: Floats = floats(SPECTRAL, FINE_BANDS)
    scalars: Floats = floats(SCALARS)
    comfort_noise: Floats = floats(FINE_BANDS)  # Its power where the gain is 0. The network does not see this.
    active: bool  # Whether the frame can hold any echo.


@record
class _Phasors:
    real: Floats = floats(_PHASES + BINS)
    imag: Floats = floats(_PHASES + BINS)


@record
class Suppressor:
    network: Record = mask_network.NETWORK
    axis: fine_bands.Axis
    phasors: _Phasors  # Of magnitude 1 and random phase, for the comfort noise.


@record
class SuppressorWork:
    network: mask_network.MaskWork
    first_phasor: int  # Of the latest comfort noise.


@cache
def shipped() -> Suppressor:
    tables = allocate(Suppressor)
    mask_network.prepare(tables.network, mask_network.shipped("echo"))
    tables.axis = fine_bands.axis_of(PRESETS["sphinx"])
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, _PHASES + BINS)
    tables.phasors.real = np.cos(phases)
    tables.phasors.imag = np.sin(phases)
    return tables


@kernel
def band_powers(axis: fine_bands.Axis, spectrum: Spectrum, out: Floats) -> None:
    bins = scratch(SPECTRUM).bins
    for at in range(0, BINS, TILE):
        store_segment(bins, at, power(tile_of(spectrum, at)))
    fine_bands.from_bins(axis, bins, out)


@kernel
def track_noise(levels: Levels, error: Floats, may_hold_echo: bool) -> None:
    """Follow the minimum of the `error`'s smoothed power."""
    if total(load(error)) > TINY:  # Digital silence says nothing of the room.
        is_first = levels.minimum[0] == 0
        forgetting = 0 if is_first else _NOISE_FORGETTING
        store(levels.smoothed, forgetting * load(levels.smoothed) + (1 - forgetting) * load(error) + TINY)
        rise = _NOISE_RISE_IN_ECHO if may_hold_echo else _NOISE_RISE
        risen = load(levels.smoothed) if is_first else load(levels.minimum) * rise
        store(levels.minimum, minimum(risen, load(levels.smoothed)))


@kernel
def expect_coupling(levels: Levels, coupling: float) -> None:
    """Start the couplings afresh, for a new filter. `coupling` is the echo's power over the reference's."""
    store_row(levels.coupling, _TO_ERROR, np.log(_USUAL_RESIDUAL * coupling))
    store_row(levels.coupling, _TO_MIC, np.log(coupling))


@inline
def _set_ratio(inputs: Inputs, row: int, over: Vector, under: Vector) -> None:
    log_ratio = log((over + TINY) / (under + TINY))
    store_row(inputs.spectral, row, clip(log_ratio * _RATIO_SCALE, -_RATIO_LIMIT, _RATIO_LIMIT))


@inline
def _adapt_coupling(levels: Levels, row: int, observed: Vector, expected: Vector, noise: Vector, now: Powers) -> None:
    """Move a coupling towards the one at which the `expected` echo and the noise would add up to what is `observed`.

    An echo that is expected under the noise says nothing, unless the linear filter shows that it must be more.
    """
    step = clip(log((observed + TINY) / (expected + noise + TINY)), -_COUPLING_FALL, _COUPLING_RISE)
    at_least = maximum(expected, _SURE_ECHO[row] * load(now.echo))
    down = minimum(step, 0) * expected / (expected + _MASKED * noise + TINY)
    up = maximum(step, 0) * at_least / (at_least + _MASKED * noise + TINY)
    store_row(levels.coupling, row, load(levels.coupling, row) + down + up)


@kernel
def set_inputs(levels: Levels, now: Powers, ahead: Powers, score: float, mismatch: float, inputs: Inputs) -> None:
    """Set the `inputs` for the frame `now`. `score` is the delay search's, and `mismatch` the canceller's.

    Every input is a ratio, so none depends on the level of the microphone or of the reference. The bare offsets and
    factors only bring each to about 0 ± 1, and must stay as they were in training.
    """
    error = load(now.error)
    noise = _NOISE_BIAS * load(levels.minimum)
    store(levels.tail, maximum(_TAIL_DECAY * load(levels.tail), load(now.reference) + TINY))
    for row in range(len(levels.coupling)):
        source, observed = (load(now.nearby), load(now.mic)) if row == _TO_MIC else (load(levels.tail), error)
        expected = source * exp(load(levels.coupling, row))
        _set_ratio(inputs, _OVER_TAIL + row, error, expected + noise)  # The second is `_OVER_NEARBY`.
        _adapt_coupling(levels, row, observed, expected, noise, now)
    _set_ratio(inputs, _OVER_NOISE, error, 10 * noise)
    _set_ratio(inputs, _OVER_MIC, error, load(now.mic))
    _set_ratio(inputs, _OVER_ECHO, error, load(now.echo) + _MASKED * noise)
    _set_ratio(inputs, _OVER_MISADJUSTMENT, error, load(now.misadjustment) + noise)
    next_error = load(ahead.error)
    _set_ratio(inputs, _NEXT_OVER_ERROR, next_error, error)
    next_residual = _USUAL_RESIDUAL * load(ahead.echo) + load(ahead.misadjustment)
    _set_ratio(inputs, _NEXT_OVER_RESIDUAL, next_error, next_residual + noise)

    levels.mic = (1 - _POWER_RATE) * levels.mic + _POWER_RATE * total(load(now.mic)) + TINY
    levels.error = (1 - _POWER_RATE) * levels.error + _POWER_RATE * total(error) + TINY
    inputs.scalars[_SCORE] = np.log(score + 0.5) - 1
    inputs.scalars[_MISMATCH] = 3 * min(np.sqrt(mismatch), 1.0)
    inputs.scalars[_ERLE] = input_features.scaled(np.log(levels.mic / levels.error))
    inputs.scalars[_LEVEL] = input_features.scaled(np.log((total(error) + TINY) / levels.mic) + 3)
    store(inputs.comfort_noise, noise * min(_LOUDEST_COMFORT_NOISE * levels.mic / (total(noise) + TINY), 1.0))


@kernel
def suppress(tables: Suppressor, work: SuppressorWork, inputs: Inputs, errors: Sequence[Spectrum]) -> None:
    """Change the microphones' spectra in place. Every one gets the first one's gains."""
    if inputs.active:
        mask_network.encode(tables.network, work.network, inputs)
        mask_network.decode(tables.network, work.network)
        apply_gains(tables, work, inputs, errors)


@kernel
def apply_gains(tables: Suppressor, work: SuppressorWork, inputs: Inputs, errors: Sequence[Spectrum]) -> None:
    """Apply the gains that the network's logits give, and add as much comfort noise as they take from the room's."""
    lowest, highest = _GAIN_RANGE
    band_gains = clip((sigmoid(load(work.network.logits)) - lowest) * (1 / (highest - lowest)), 0, 1)
    gains = scratch(SPECTRUM).bins
    magnitudes = scratch(SPECTRUM).bins
    fine_bands.to_bins(tables.axis, band_gains, gains)
    fine_bands.to_bins(tables.axis, sqrt((1 - band_gains * band_gains) * load(inputs.comfort_noise)), magnitudes)
    for error in errors:
        work.first_phasor = (work.first_phasor * _PHASE_MULTIPLIER + _PHASE_INCREMENT) % _PHASES
        for at in range(0, BINS, TILE):
            comfort_noise = scaled(tile_of(tables.phasors, work.first_phasor + at), segment(magnitudes, at, TILE))
            store_tile(error, at, plus(scaled(tile_of(error, at), segment(gains, at, TILE)), comfort_noise))

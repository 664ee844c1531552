"""Suppress the echo that the linear canceller leaves: a loudspeaker's distortion, a long tail, or a changed path.

A recognizer writes down a voice that is only turned down. The mask network's design, with weights of its own, gives
a gain for each fine band. It sees one frame ahead. What it takes away is filled with faint noise of the room's own
colour, since the later stages would take the end of a digital silence for speech.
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
from evenvoice.engine.enhance import mask_network
from evenvoice.engine.enhance.input_features import SCALARS, SPECTRAL, scaled
from evenvoice.engine.front import spectra
from evenvoice.engine.front.spectra import TILE, TINY, Spectrum, plus, store_tile, tile_of
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS, SPECTRUM
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.engine.units import from_db
from evenvoice.presets import PRESETS

_GAIN_RANGE = (0.01, 0.8)  # A sigmoid reaches neither 0 nor 1, so this much of it is stretched to reach both.
_NOISE_KEPT = 0.8  # Of the smoothed power whose minimum is the noise, in a hop.
_NOISE_RISE = (1.04, 1.005)  # In a hop: 10 dB a second while nothing plays, and 1.4 dB while something does.
_NOISE_BIAS = 1.5  # The noise's mean over that minimum.
_LOUDEST_FILL = 2e-4  # Of the power that is heard: -37 dB.
_TAIL_KEPT = 0.7  # Of the reference's power in a hop, as in a room with a reverberation time of 0.6 s.
# In a hop, down and up. A talker can only add to the power that is heard.
_COUPLING_STEPS = (from_db(1.1), from_db(0.35))
_LEAST_OF_ECHO = (0.001, 1.0)  # Shares of the linear echo's power that are surely in the error, and in what is heard.
_PHASES = 4096
_OVER_NOISE, _OVER_HEARD, _OVER_ECHO, _OVER_DOUBT, _OVER_PLAYED, _OVER_NEARBY, _NEXT, _NEXT_OVER_ECHO = range(SPECTRAL)
_SCORE, _MISMATCH, _CANCELLED, _LEVEL = range(SCALARS)


@record
class Powers:
    """Of one frame, in the fine bands."""

    heard: Floats = floats(FINE_BANDS)
    echo: Floats = floats(FINE_BANDS)  # The canceller's estimate.
    error: Floats = floats(FINE_BANDS)  # What is heard, less that estimate.
    doubt: Floats = floats(FINE_BANDS)  # The echo that the canceller expects to have missed.
    played: Floats = floats(FINE_BANDS)  # At the lag that was found.
    nearby: Floats = floats(FINE_BANDS)  # Played at the lags around it.


@record
class Levels:
    smoothed: Floats = floats(FINE_BANDS)
    noise: Floats = floats(FINE_BANDS)
    tail: Floats = floats(FINE_BANDS)
    coupling: Floats = floats(2, FINE_BANDS)  # Nepers from what was played to the error, and to what is heard.
    heard: float  # Running powers.
    error: float


@record
class Inputs:
    """What the network is given for one frame. Training takes these from the engine."""

    spectral: Floats = floats(SPECTRAL, FINE_BANDS)
    scalars: Floats = floats(SCALARS)
    noise: Floats = floats(FINE_BANDS)
    active: bool  # Whether the frame can hold any echo.


@record
class Suppressor:
    network: Record = mask_network.NETWORK
    axis: fine_bands.Axis
    real: Floats = floats(_PHASES + BINS)  # Random phases, for the noise.
    imag: Floats = floats(_PHASES + BINS)


@record
class SuppressorWork:
    network: mask_network.MaskWork
    phase: int


@cache
def shipped() -> Suppressor:
    tables, phases = allocate(Suppressor), np.random.default_rng(0).uniform(0, 2 * np.pi, _PHASES + BINS)
    mask_network.prepare(tables.network, mask_network.shipped("echo"))
    tables.axis, tables.real, tables.imag = fine_bands.axis_of(PRESETS["sphinx"]), np.cos(phases), np.sin(phases)
    return tables


@kernel
def band_powers(axis: fine_bands.Axis, spectrum: Spectrum, out: Floats) -> None:
    bins = scratch(SPECTRUM).bins
    for at in range(0, BINS, TILE):
        store_segment(bins, at, spectra.power(tile_of(spectrum, at)))
    fine_bands.from_bins(axis, bins, out)


@kernel
def track_noise(levels: Levels, error: Floats, playing: bool) -> None:
    if total(load(error)) > TINY:  # Digital silence says nothing of the room.
        first = levels.noise[0] == 0
        kept = 0 if first else _NOISE_KEPT
        store(levels.smoothed, kept * load(levels.smoothed) + (1 - kept) * load(error) + TINY)
        risen = load(levels.smoothed) if first else load(levels.noise) * _NOISE_RISE[int(playing)]
        store(levels.noise, minimum(risen, load(levels.smoothed)))


@kernel
def expect_coupling(levels: Levels, coupling: float) -> None:
    """`coupling` is the echo's power over the reference's. A filter that has just begun leaves a tenth of it."""
    store_row(levels.coupling, 0, np.log(0.1 * coupling))
    store_row(levels.coupling, 1, np.log(coupling))


@inline
def _set_ratio(inputs: Inputs, row: int, over: Vector, under: Vector) -> None:
    store_row(inputs.spectral, row, clip(log((over + TINY) / (under + TINY)) * (1 / 3), -3, 3))


@kernel
def set_inputs(levels: Levels, now: Powers, ahead: Powers, score: float, mismatch: float, inputs: Inputs) -> None:
    """Every feature is a ratio of powers, so none depends on the level of the microphone or of the reference."""
    error, noise = load(now.error), _NOISE_BIAS * load(levels.noise)
    store(levels.tail, maximum(_TAIL_KEPT * load(levels.tail), load(now.played) + TINY))
    for row in range(2):
        source, result = (load(now.nearby), load(now.heard)) if row else (load(levels.tail), error)
        expected = source * exp(load(levels.coupling, row))
        _set_ratio(inputs, _OVER_PLAYED + row, error, expected + noise)
        step = clip(log((result + TINY) / (expected + noise + TINY)), -_COUPLING_STEPS[0], _COUPLING_STEPS[1])
        # An echo that is expected under the noise says nothing, unless the linear filter shows that it must be more.
        at_least = maximum(expected, _LEAST_OF_ECHO[row] * load(now.echo))
        down = minimum(step, 0) * expected / (expected + 0.1 * noise + TINY)
        up = maximum(step, 0) * at_least / (at_least + 0.1 * noise + TINY)
        store_row(levels.coupling, row, load(levels.coupling, row) + down + up)
    _set_ratio(inputs, _OVER_NOISE, error, 10 * noise)
    _set_ratio(inputs, _OVER_HEARD, error, load(now.heard))
    _set_ratio(inputs, _OVER_ECHO, error, load(now.echo) + 0.1 * noise)
    _set_ratio(inputs, _OVER_DOUBT, error, load(now.doubt) + noise)
    _set_ratio(inputs, _NEXT, load(ahead.error), error)
    _set_ratio(inputs, _NEXT_OVER_ECHO, load(ahead.error), 0.1 * load(ahead.echo) + load(ahead.doubt) + noise)
    levels.heard = 0.98 * levels.heard + 0.02 * total(load(now.heard)) + TINY
    levels.error = 0.98 * levels.error + 0.02 * total(error) + TINY
    inputs.scalars[_SCORE], inputs.scalars[_MISMATCH] = np.log(score + 0.5) - 1, 3 * min(np.sqrt(mismatch), 1.0)
    inputs.scalars[_CANCELLED] = scaled(np.log(levels.heard / levels.error))
    inputs.scalars[_LEVEL] = scaled(np.log((total(error) + TINY) / levels.heard) + 3)
    store(inputs.noise, noise * min(_LOUDEST_FILL * levels.heard / (total(noise) + TINY), 1.0))


@kernel
def suppress(tables: Suppressor, work: SuppressorWork, inputs: Inputs, errors: Sequence[Spectrum]) -> None:
    """Change the microphones' spectra in place. Every one gets the first one's gains."""
    if not inputs.active:
        return
    gains, fill = scratch(SPECTRUM).bins, scratch(SPECTRUM).bins
    mask_network.encode(tables.network, work.network, inputs)
    mask_network.decode(tables.network, work.network)
    gain = clip((sigmoid(load(work.network.logits)) - _GAIN_RANGE[0]) * (1 / (_GAIN_RANGE[1] - _GAIN_RANGE[0])), 0, 1)
    fine_bands.to_bins(tables.axis, gain, gains)
    fine_bands.to_bins(tables.axis, sqrt((1 - gain * gain) * load(inputs.noise)), fill)
    for error in errors:
        work.phase = (work.phase * 1229 + 311) % _PHASES  # A generator that visits every place.
        for at in range(0, BINS, TILE):
            noise = spectra.scaled(tile_of(tables, work.phase + at), segment(fill, at, TILE))
            store_tile(error, at, plus(spectra.scaled(tile_of(error, at), segment(gains, at, TILE)), noise))

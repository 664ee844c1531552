"""What the refiner and the focus network are shown of a frame. None of it depends on the recording's level."""

from functools import cache

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, log, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, floats, integers, layout
from evenvoice.engine.compiled.simd import Vector, load, store, store_row
from evenvoice.engine.estimate import POINTS, Estimates
from evenvoice.engine.neural import points
from evenvoice.engine.noise.corrector import LOOK_AHEAD, RING
from evenvoice.engine.spectrum import mel
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.presets import Preset

CURVES, FACTS = 8, 4
"""Values for each point, and for the frame as a whole."""
_NEPERS, _LIMIT = 1 / 3, 5.0
"""Brings log energies to about unit spread, and holds them within that much."""
FORGETTING = 0.05
"""Of the recent spectrum, for each frame. What stays for longer is a hum, a note or an echo."""

TABLES = layout(axis=points.AXIS, hop=integers(), combs=floats(BINS, POINTS))
EVIDENCE = layout(
    curves=floats(CURVES, POINTS),
    facts=floats(FACTS),
    spectra=floats(RING, POINTS),  # Log power, of this frame and those that follow it.
    recent=floats(POINTS),
    power=floats(POINTS),
    bands=floats(BANDS),
    frames=np.dtype(np.int64),  # Of this utterance.
)


@cache
def tables_of(preset: Preset) -> Record:
    tables, axis = allocate(TABLES), points.axis_of(preset)
    tables["axis"], tables.hop = axis, preset.hop
    combs = np.cos(2 * np.pi * np.outer(np.arange(BINS), mel.bin_frequencies(preset)) / preset.rate)
    tables.combs = (combs * axis.share) @ np.eye(POINTS)[axis.point]
    return tables


@inline
def spread(axis: Record, evidence: Record, bands: Vector) -> Vector:
    store(evidence.bands, bands)
    return weigh_rows(evidence.bands, axis.spread, axis.bands)


@inline
def noise_spectrum(axis: Record, evidence: Record, estimate: Record) -> Vector:
    return spread(axis, evidence, load(estimate.noise) - load(axis.log_areas))


@inline
def scaled(nepers: float) -> float:
    return min(max(_NEPERS * nepers, -_LIMIT), _LIMIT)


@inline
def scaled_curve(axis: Record, nepers: Vector) -> Vector:
    return load(axis.present) * clip(_NEPERS * nepers, -_LIMIT, _LIMIT)


@inline
def show(axis: Record, evidence: Record, row: int, nepers: Vector) -> None:
    store_row(evidence.curves, row, scaled_curve(axis, nepers))


@inline
def advance(evidence: Record) -> range:
    """Move on by a frame. Returns how far ahead of it lie those whose spectra are still to be taken."""
    now = evidence.frames
    if now:
        forgetting, before = max(FORGETTING, 1 / now), load(evidence.spectra, (now - 1) % RING)
        store(evidence.recent, forgetting * before + (1 - forgetting) * load(evidence.recent))
    evidence.frames += 1
    return range(LOOK_AHEAD if now else 0, RING)


@kernel
def take_spectrum(axis: Record, evidence: Record, power: Floats, ahead: int) -> None:
    points.from_bins(axis, power, evidence.power)
    store_row(evidence.spectra, (evidence.frames - 1 + ahead) % RING, log(load(evidence.power) + 1e-6))


@kernel
def hear(axis: Record, evidence: Record, estimates: Estimates, row: int, waiting: Estimates, oldest: int) -> None:
    """Move on to `estimates[row]`. The ring `waiting` goes on from them at `oldest`, or is empty if none follow."""
    for step in advance(evidence):
        past_end = row + step - len(estimates)
        if past_end >= 0 and len(waiting):
            later = waiting[(oldest + past_end) % RING]
        else:
            later = estimates[min(row + step, len(estimates) - 1)]
        take_spectrum(axis, evidence, later.power, step)


@inline
def describe_frame(tables: Record, evidence: Record, estimate: Record, heard: Vector, noise: Vector) -> None:
    """Set the curves that both networks are shown: the frame over the noise and over the recent past, and the pitch."""
    axis = tables.axis
    show(axis, evidence, 0, heard - noise - 1)
    show(axis, evidence, 5, 2 * (heard - load(evidence.recent)) * (evidence.frames > 1))
    show(axis, evidence, 7, 15 * estimate.voicing * load(tables.combs, round(estimate.period * tables.hop) % BINS))


@kernel
def describe(tables: Record, evidence: Record, estimate: Record) -> None:
    """Set the refiner's curves and facts for the frame that has just been heard."""
    axis, now, spectra = tables.axis, evidence.frames - 1, evidence.spectra
    heard, areas = load(spectra, now % RING), load(axis.log_areas)
    speech = spread(axis, evidence, load(estimate.mean) - areas)
    describe_frame(tables, evidence, estimate, heard, noise_spectrum(axis, evidence, estimate))
    show(axis, evidence, 1, heard - speech)
    show(axis, evidence, 2, load(spectra, (now + 1) % RING) - speech)
    show(axis, evidence, 3, load(spectra, (now + 2) % RING) - speech)
    show(axis, evidence, 4, load(spectra, (now + 4) % RING) - speech)
    show(axis, evidence, 6, 1.5 * spread(axis, evidence, load(estimate.gain)) + 3)
    facts = evidence.facts
    facts[0], facts[1] = 2 * estimate.talk - 1, 2 * estimate.voice - 1
    facts[2], facts[3] = min(max(estimate.snr_db, 0.0), 40.0) / 10 - 1.5, estimate.room

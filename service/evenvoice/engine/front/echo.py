"""Acoustic echo cancellation (AEC): find the echo's delay, cancel it in each microphone, and suppress what is left.

Nothing is changed until the reference has been found in the microphone, nor once it has been silent for long. While
the reference comes after its echo, the microphones wait for it, and the output is that much later.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from evenvoice.config import MOST_MICROPHONES, MOST_REFERENCES
from evenvoice.engine.compiled.jit import direct, inline, kernel
from evenvoice.engine.compiled.records import (
    Floats,
    Records,
    allocate,
    boxed,
    field,
    floats,
    record,
    reserve,
    scratch,
    shaped,
)
from evenvoice.engine.compiled.simd import Vector, load, segment, store, store_row, store_segment, total
from evenvoice.engine.compiled.stages import ROWS, Binding, stage
from evenvoice.engine.front import alignment, canceller, delay, meter, spectra, suppressor
from evenvoice.engine.front.alignment import Alignment
from evenvoice.engine.front.canceller import Path
from evenvoice.engine.front.frame import Frame, Stage
from evenvoice.engine.front.spectra import HOP, RATE, TILE, TINY, Spectrum, Transformer, minus, store_tile, tile_of
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.presets import PRESETS, Seconds

LOOK_AHEAD = 1  # Hops.
LONGEST_WAIT = delay.EARLIEST + canceller.EARLY  # Hops, for a late reference.
_REPLAYED = 24  # Hops from which the canceller learns when it starts afresh.
_RING = 128  # Hops of the reference that are kept, for the longest lag, the partitions and the replay.
_NEARBY = 4  # Hops on each side of the lag, within which a jump of the delay is still suppressed at once.
_TAIL = 40  # Hops for which an echo can outlast its direct sound.
_TRIAL_EVERY = 24  # Hops between two trials of a fresh filter.
_TRIAL_HOPS = 10  # The last of the replayed hops, on which it is compared with the old one.
_CONVERGED = 0.1  # A filter that leaves less than this share of the microphone's power needs no trial.
_BETTER = 0.7  # A fresh filter wins if it leaves less than this share of what the old one left.


@record
class Learned:
    alignment: Alignment
    levels: suppressor.Levels
    moves: int  # The alignment's count when the paths last followed it.
    paths: Records = field(Path, MOST_MICROPHONES)


@record
class _Microphone:
    heard: Floats = floats(_REPLAYED, HOP)
    echo: Floats = floats(2 * HOP)  # The estimate, in the newest frame.
    late_echo: Spectrum  # Of the frame before.
    left: Floats = floats(_REPLAYED)  # The energy of each hop's error.


@record
class _History:
    hop: int = field(np.int64)  # Hops that have been cancelled. The alignment may have heard more.
    alignment: alignment.Memory
    axis: fine_bands.Axis
    played: Floats = floats(_RING, FINE_BANDS)  # Powers.
    powers: Sequence[suppressor.Powers] = field(suppressor.Powers, 2)
    fresh: Path
    inputs: suppressor.Inputs
    work: suppressor.SuppressorWork
    meter: meter.Meter
    microphones: Records = field(_Microphone, MOST_MICROPHONES)
    ring: Records = field(Spectrum, _RING * MOST_REFERENCES)  # Shaped (hops, references).


@record
class _Tables:
    transformer: Transformer
    suppressor: suppressor.Suppressor


@cache
def _tables_for(rate: int) -> _Tables:
    tables = allocate(_Tables)
    tables.transformer = spectra.transformer_for(rate)
    tables.suppressor = suppressor.shipped()
    return tables


class Echo(Stage[Learned]):
    def __init__(self, rate: int) -> None:
        super().__init__(Binding(_remove, _tables_for(rate), reserve(_History)), reserve(Learned))
        self.memory.axis = fine_bands.axis_of(PRESETS["sphinx"])
        self.alignment = self.learned.alignment
        self._listening = self.memory.alignment
        self.wait_at_most(LONGEST_WAIT)

    def wait_at_most(self, hops: int) -> None:
        """An echo that needs a longer wait for its reference is left alone, and only sets `wanted_wait`."""
        self._listening.most_wait = hops

    def forget_delay(self) -> None:
        """For a caller that has shifted the reference."""
        direct[_forget_delay](boxed(self.learned))

    @property
    def wait(self) -> int:
        """The hops for which the microphones now wait."""
        return max(-int(self.alignment.first_lag), 0)

    @property
    def wanted_wait(self) -> int:
        return int(self.alignment.wanted_wait)

    @property
    def early_by(self) -> Seconds:
        """By how much the microphone was last heard to come before the reference, be that an echo or sidetone."""
        return max(-int(self.alignment.peak_delay), 0) / RATE

    @property
    def is_lost(self) -> bool:
        """Whether the reference was found in the microphone, and is no longer heard there."""
        return bool(self.alignment.found and self.alignment.score < delay.LOST)

    @property
    def is_heard(self) -> bool:
        return bool(self.alignment.score > delay.CLEAR)

    @property
    def unheard_for(self) -> Seconds:
        """How much has been played, if none of it was ever found in the microphone."""
        return 0 if self.alignment.ever_found else int(self._listening.played_hops) * HOP / RATE


@kernel
def _forget_delay(boxed_learned: Floats) -> None:
    alignment.forget_delay(boxed_learned[0].alignment)


@stage(ROWS, Frame)
def _remove(tables: _Tables, history: _History, learned: Learned, signal: Floats, frame: Frame) -> None:
    cancel(tables.transformer, history, learned, signal, frame)
    if frame.ready:
        suppressor.suppress(tables.suppressor, history.work, history.inputs, frame.spectra[: frame.microphones])
        meter.read(history.meter, learned.alignment, history.inputs.active, frame)


@kernel
def cancel(tables: Transformer, history: _History, learned: Learned, signal: Floats, frame: Frame) -> None:
    """Listen to the newest hop, and take the linear echo from the oldest frame if its reference has come.

    `signal` holds the microphones and then the references. It begins with that frame, and goes on for `LOOK_AHEAD` past
    the last one that is waiting.
    """
    aligned, newest = learned.alignment, frame.waiting - 1
    ring = shaped(history.ring, _RING, frame.references)
    paths, microphones = learned.paths[: frame.microphones], history.microphones[: frame.microphones]
    if history.alignment.hop <= history.hop + newest:
        _listen(tables, aligned, history, ring, signal, (newest + LOOK_AHEAD) * HOP)
    frame.ready = newest + aligned.first_lag >= 0
    if not frame.ready:
        return
    for m, each in enumerate(microphones):
        spectra.analyse(tables, signal[m], frame.spectra[m])
        if m == 0:
            frame.heard = frame.spectra[0]
        for at in range(0, BINS, TILE):
            store_tile(frame.spectra[m], at, minus(tile_of(frame.spectra[m], at), tile_of(each.late_echo, at)))
    active, start = _is_active(aligned, history), LOOK_AHEAD * HOP
    if active:
        _renew_paths(tables, learned, history, paths, microphones, ring)
    _estimate_echoes(tables, aligned, history, paths, microphones, ring, signal, start, active)
    _describe(tables, learned, history, paths[0], microphones[0], signal[0, start:], active, history.inputs)
    history.hop += 1


@kernel
def _listen(tables: Transformer, aligned: Alignment, history: _History, ring: Floats, signal: Floats, at: int) -> None:
    """Keep the frame of each reference that begins at sample `at`, and search for its delay."""
    hop, references, mixed = history.alignment.hop, ring.shape[1], scratch(Spectrum)
    for r in range(references):
        canceller.transform(tables.plan, signal[len(signal) - references + r, at:], ring[hop % _RING, r])
    alignment.listen(tables, aligned, history.alignment, signal, references, at + HOP, mixed)
    powers = scratch(suppressor.Powers)
    suppressor.band_powers(history.axis, mixed, powers.played)
    store_row(history.played, hop % _RING, load(powers.played))


@kernel
def _is_active(aligned: Alignment, history: _History) -> bool:
    """Whether the microphone can hold any echo now."""
    until = history.alignment.played_until
    return bool(aligned.found and until > 0 and history.hop < until + aligned.lag + _TAIL)


@kernel
def _renew_paths(
    tables: Transformer, learned: Learned, history: _History, paths: Floats, microphones: Floats, ring: Floats
) -> None:
    """Replace a path by one that is learned from the latest hops alone, if the echo has moved or if that does better.

    A Kalman filter can be sure of a wrong path, as it is once it has heard no echo for a while. Whatever misled it, the
    trial bounds how long it can stay worse than a fresh one.
    """
    aligned, hop = learned.alignment, history.hop
    has_moved, learned.moves = learned.moves != aligned.moves, aligned.moves
    if not (has_moved or (hop % _TRIAL_EVERY == 0 and aligned.score > delay.CLEAR)):
        return
    for m, each in enumerate(microphones):
        heard = left = 0.0
        for past in range(hop - _TRIAL_HOPS, hop):
            heard += _energy(load(each.heard, past % _REPLAYED))
            left += each.left[past % _REPLAYED]
        if has_moved or left > _CONVERGED * heard:
            coupling = _coupling(aligned, hop, each, ring)
            canceller.restart(history.fresh, ring.shape[1], coupling, paths[m].drift if has_moved else 0.0)
            if _replay(tables, aligned, hop, history.fresh, each, ring) < _BETTER * left or has_moved:
                paths[m] = history.fresh
                if m == 0:
                    suppressor.expect_coupling(learned.levels, coupling)


@inline
def _energy(samples: Vector) -> float:
    return float(total(samples * samples))


@kernel
def _coupling(aligned: Alignment, hop: int, microphone: _Microphone, ring: Floats) -> float:
    """The microphone's power over the reference's, in the hops that are replayed."""
    heard = played = TINY
    for past in range(hop - _REPLAYED, hop):
        heard += _energy(load(microphone.heard, past % _REPLAYED))
        for reference in ring[(past - aligned.lag) % _RING]:
            played += _energy(load(reference.real)) + _energy(load(reference.imag))
    return 2 * BINS * heard / played


@kernel
def _replay(tables: Transformer, aligned: Alignment, hop: int, path: Path, each: _Microphone, ring: Floats) -> float:
    """Teach `path` the latest hops. Returns the energy that it left in the last of them, each before it learned it."""
    echo, left = scratch(Spectrum).real, 0.0
    for past in range(hop - _REPLAYED, hop):
        canceller.cancel(tables, path, ring, past - aligned.first_lag, each.heard[past % _REPLAYED], echo)
        if past >= hop - _TRIAL_HOPS:
            left += _energy(load(each.heard, past % _REPLAYED) - load(echo))
    return left


@kernel
def _estimate_echoes(
    tables: Transformer,
    aligned: Alignment,
    history: _History,
    paths: Floats,
    microphones: Floats,
    ring: Floats,
    signal: Floats,
    start: int,
    active: bool,
) -> None:
    """In the frame that begins at sample `start`. Digital silence holds no echo, and says nothing of the path."""
    for m, each in enumerate(microphones):
        samples = segment(signal[m], start + HOP, HOP)
        store_row(each.heard, history.hop % _REPLAYED, samples)
        store_segment(each.echo, 0, segment(each.echo, HOP, HOP))
        store_segment(each.echo, HOP, 0 * samples)
        if active and _energy(samples) > TINY:
            newest = history.hop - aligned.first_lag
            canceller.cancel(tables, paths[m], ring, newest, signal[m, start + HOP :], each.echo[HOP:])
        each.left[history.hop % _REPLAYED] = _energy(samples - segment(each.echo, HOP, HOP))
        spectra.analyse(tables, each.echo, each.late_echo)


@kernel
def _describe(
    tables: Transformer,
    learned: Learned,
    history: _History,
    path: Path,
    microphone: _Microphone,
    samples: Floats,
    active: bool,
    inputs: suppressor.Inputs,
) -> None:
    """Measure the first microphone's newest frame, with which `samples` begin, and set the inputs of the one before."""
    hop, aligned, spectrum = history.hop, learned.alignment, scratch(Spectrum)
    now, ahead = history.powers[(hop + 1) % 2], history.powers[hop % 2]
    spectra.analyse(tables, samples, spectrum)
    suppressor.band_powers(history.axis, spectrum, ahead.heard)
    for at in range(0, BINS, TILE):
        store_tile(spectrum, at, minus(tile_of(spectrum, at), tile_of(microphone.late_echo, at)))
    suppressor.band_powers(history.axis, spectrum, ahead.error)
    suppressor.band_powers(history.axis, microphone.late_echo, ahead.echo)
    fine_bands.from_bins(history.axis, path.misadjustment, ahead.doubt)
    least_lag = hop - history.alignment.hop  # At a smaller lag, the reference has yet to come.
    store(now.played, load(history.played, (hop - 1 - aligned.lag) % _RING))
    store(now.nearby, 0)
    for lag in range(max(aligned.lag - _NEARBY, least_lag), aligned.lag + 2 * _NEARBY):
        store(now.nearby, load(now.nearby) + load(history.played, (hop - 1 - lag) % _RING) * (1 / (3 * _NEARBY)))
    suppressor.track_noise(learned.levels, now.error, active)
    inputs.active = active
    if active:
        suppressor.set_inputs(learned.levels, now, ahead, aligned.score, path.mismatch, inputs)

"""Acoustic echo cancellation (AEC): find the echo's delay, cancel it in each microphone, and suppress what is left.

Nothing is changed until the reference has been found in the microphone, nor once it has been silent for long. While
the reference comes after its echo, the microphones wait for it, and the output is that much later.
"""

from collections.abc import Sequence

import numpy as np

from evenvoice.engine.compiled.jit import direct, inline, kernel
from evenvoice.engine.compiled.records import Floats, allocate, allocate_array, boxed, field, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, load, segment, store, store_row, store_segment, total
from evenvoice.engine.front import alignment, canceller, delay, meter, spectra, suppressor
from evenvoice.engine.front.alignment import Alignment
from evenvoice.engine.front.canceller import Path
from evenvoice.engine.front.spectra import HOP, RATE, RUN, TINY, Spectrum, Transformer, minus, run_of, store_run
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.presets import PRESETS, Seconds

LOOK_AHEAD = 1  # Hops.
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
    """What is learned besides the paths."""

    alignment: Alignment
    levels: suppressor.Levels
    moves: int  # The alignment's count when the paths last followed it.


@record
class _History:
    hop: int = field(np.int64)  # Hops that have been cancelled. The alignment may have heard more.
    alignment: alignment.Memory
    axis: fine_bands.Axis
    played: Floats = floats(_RING, FINE_BANDS)  # Powers.
    powers: Sequence[suppressor.Powers] = field(suppressor.Powers, 2)
    fresh: Path


@record
class _Microphone:
    heard: Floats = floats(_REPLAYED, HOP)
    echo: Floats = floats(2 * HOP)  # The estimate, in the newest frame.
    late_echo: Spectrum  # Of the frame before.
    left: Floats = floats(_REPLAYED)  # The energy of each hop's error.


class Echo:
    """`learned` may be shared with another. `memory` holds the recent signal."""

    def __init__(self, microphones: int, references: int) -> None:
        self.learned = [boxed(allocate(Learned)), allocate_array(Path, microphones)]
        self.memory = [
            boxed(allocate(_History)),
            allocate_array(_Microphone, microphones),
            allocate_array(Spectrum, _RING, references),
            boxed(allocate(suppressor.SuppressorWork)),
            boxed(allocate(meter.Meter)),
        ]
        self.memory[0][0].axis = fine_bands.axis_of(PRESETS["sphinx"])
        self.wait_at_most(delay.EARLIEST + canceller.EARLY)

    def wait_at_most(self, hops: int) -> None:
        """An echo that needs a longer wait for its reference is left alone, and only sets `wanted_wait`."""
        self.memory[0][0].alignment.most_wait = hops

    def forget_delay(self) -> None:
        """For a caller that has shifted the reference."""
        direct[_forget_delay](self.learned[0])

    @property
    def alignment(self) -> Alignment:
        return self.learned[0][0].alignment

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
    def unheard_for(self) -> Seconds:
        """How much has been played, if none of it was ever found in the microphone."""
        return 0 if self.alignment.ever_found else int(self.memory[0][0].alignment.played_hops) * HOP / RATE

    def cancel(self, tables: Floats, signal: Floats) -> tuple[Floats, Floats, Floats]:
        """For the frames that need wait no longer: the microphones' spectra, those less the linear echo, and the
        suppressor's inputs.

        `signal` holds the microphones and then the references. It begins with the first frame that is still due, and
        goes on for `LOOK_AHEAD` past the last.
        """
        frames = signal.shape[1] // HOP - 1 - LOOK_AHEAD
        heard, errors = np.empty((2, frames, len(self.learned[1])), Spectrum)
        inputs = np.empty(frames, suppressor.Inputs)
        done = direct[_advance](tables, *self.learned, *self.memory[:3], signal, heard, errors, inputs)
        return heard[:done], errors[:done], inputs[:done]

    def remove(self, tables: Floats, signal: Floats) -> tuple[Floats, Floats, Floats]:
        """As `cancel`, but with the residual echo suppressed, and the meter's readings in the inputs' place."""
        heard, errors, inputs = self.cancel(tables, signal)
        direct[suppressor.suppress](boxed(suppressor.shipped()), self.memory[3], inputs, errors)
        readings = np.empty((meter.READINGS, len(heard)), np.float32)
        direct[meter.read](self.memory[4], inputs, heard, errors, readings)
        return heard, errors, readings


@kernel
def _forget_delay(boxed_learned: Floats) -> None:
    alignment.forget_delay(boxed_learned[0].alignment)


@kernel
def _advance(
    boxed_tables: Floats,
    boxed_learned: Floats,
    paths: Floats,
    boxed_history: Floats,
    microphones: Floats,
    ring: Floats,
    signal: Floats,
    heard: Floats,
    errors: Floats,
    inputs: Floats,
) -> int:
    """Listen to each new hop, and cancel those whose reference has come. Returns how many frames those are."""
    tables, learned, history, done = boxed_tables[0], boxed_learned[0], boxed_history[0], 0
    for frame in range(history.alignment.hop - history.hop, len(heard)):
        _listen(tables, learned.alignment, history, ring, signal, (frame + LOOK_AHEAD) * HOP)
        while done <= frame + min(learned.alignment.first_lag, 0):
            for m in range(len(microphones)):
                spectra.analyse(tables, signal[m, done * HOP :], heard[done, m])
                for at in range(0, BINS, RUN):
                    error = minus(run_of(heard[done, m], at), run_of(microphones[m].late_echo, at))
                    store_run(errors[done, m], at, error)
            active = _is_active(learned.alignment, history)
            if active:
                _renew_paths(tables, learned, history, paths, microphones, ring)
            start = (done + LOOK_AHEAD) * HOP
            _estimate_echoes(tables, learned.alignment, history, paths, microphones, ring, signal, start, active)
            _describe(tables, learned, history, paths[0], microphones[0], signal[0, start:], active, inputs[done])
            history.hop += 1
            done += 1
    return done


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
    for at in range(0, BINS, RUN):
        store_run(spectrum, at, minus(run_of(spectrum, at), run_of(microphone.late_echo, at)))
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
    inputs.found = aligned.found
    inputs.delay = aligned.delay
    if active:
        suppressor.set_inputs(learned.levels, now, ahead, aligned.score, path.mismatch, inputs)

"""Acoustic echo cancellation (AEC): find the echo's delay, cancel it in each microphone, and suppress the residual.

The reference is the far end's signal, as it goes to the loudspeaker. Nothing is changed until it has been found in the
microphone, nor once it has been silent for long. While the reference comes after its echo, the microphones wait for it,
and the output is that much later.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from evenvoice.config import MOST_MICROPHONES, MOST_REFERENCES
from evenvoice.engine.compiled.jit import direct, inline, kernel
from evenvoice.engine.compiled.records import (
    Box,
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
from evenvoice.engine.front.spectra import HOP, RATE, TILE, TINY, Hop, Spectrum, Transformer, minus, store_tile, tile_of
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.presets import PRESETS, Seconds

LOOK_AHEAD = 1  # Hops by which the canceller is ahead of the output, so that the suppressor can see the next frame.
LONGEST_WAIT = delay.EARLIEST + canceller.EARLY_PARTITIONS  # Hops, for a late reference.
_NEXT_FRAME = LOOK_AHEAD * HOP  # The sample at which the canceller's frame begins, counted from the output's.
_RING = 128  # Hops of the reference that are kept, for the longest lag, the partitions and the replay.
# The suppressor sees the reference from this many hops before the lag to twice as many after it, so that it takes out
# an echo whose delay has jumped before the canceller has followed.
_NEARBY = 4
_TAIL = 40  # Hops for which an echo can outlast its direct sound.
_TRIAL_EVERY = 24  # Hops between two trials of a fresh filter.
_REPLAYED = 24  # The latest hops, from which a fresh filter learns.
_TRIAL_HOPS = 10  # The last of the replayed hops, on which it is compared with the old filter.
_CONVERGED = 0.1  # A filter that leaves less than this share of the microphone's power, an ERLE of 10 dB, has no trial.
_BETTER = 0.7  # A fresh filter wins if it leaves less than this share of what the old one left.


@record
class Learned:
    alignment: Alignment
    levels: suppressor.Levels
    moves: int  # The value of `alignment.moves` when the paths last followed it.
    paths: Records = field(Path, MOST_MICROPHONES)


@record
class _Microphone:
    samples: Floats = floats(_REPLAYED, HOP)  # A ring of the latest hops.
    echo: Floats = floats(2 * HOP)  # The echo's estimate, in the canceller's latest frame.
    echo_spectrum: Spectrum  # Of that frame. It is subtracted a hop later, when the frame is the output's.
    error_energy: Floats = floats(_REPLAYED)  # Of each hop in the ring.


@record
class _Memory:
    hop: int = field(np.int64)  # Hops that have been cancelled. The alignment may have heard more.
    alignment: alignment.Memory
    axis: fine_bands.Axis
    reference_powers: Floats = floats(_RING, FINE_BANDS)  # Of the references' mix.
    powers: Sequence[suppressor.Powers] = field(suppressor.Powers, 2)  # Of the output's frame and the next, by turns.
    fresh: Path  # The filter on trial.
    inputs: suppressor.Inputs
    work: suppressor.SuppressorWork
    meter: meter.Meter
    microphones: Records = field(_Microphone, MOST_MICROPHONES)
    ring: Records = field(Spectrum, _RING * MOST_REFERENCES)  # The canceller's inputs, shaped (hops, references).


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
        super().__init__(Binding(_remove_echo, _tables_for(rate), reserve(_Memory)), reserve(Learned))
        self.memory.axis = fine_bands.axis_of(PRESETS["sphinx"])
        self._aligned = self.learned.alignment
        self._alignment_memory = self.memory.alignment
        self.wait_at_most(LONGEST_WAIT)

    def wait_at_most(self, hops: int) -> None:
        """An echo that needs a longer wait for its reference is left alone, and only sets `wanted_wait`."""
        self._alignment_memory.most_wait = hops

    def forget_delay(self) -> None:
        """Start the delay search afresh, for a caller that has shifted the reference."""
        direct[_forget_delay](boxed(self.learned))

    @property
    def wait(self) -> int:
        """The hops for which the microphones now wait."""
        return alignment.hops_of_wait(int(self._aligned.first_lag))

    @property
    def wanted_wait(self) -> int:
        return int(self._aligned.wanted_wait)

    @property
    def early_by(self) -> Seconds:
        """By how much the microphone was last heard to come before the reference, be that an echo or sidetone."""
        return max(-int(self._aligned.peak_delay), 0) / RATE

    @property
    def is_lost(self) -> bool:
        """Whether the reference was found in the microphone, and is no longer heard there."""
        return bool(self._aligned.found and self._aligned.score < delay.CHANCE_SCORE)

    @property
    def is_heard(self) -> bool:
        return bool(self._aligned.score > delay.CLEAR_SCORE)

    @property
    def unheard_for(self) -> Seconds:
        """How much has been played, if none of it was ever found in the microphone."""
        return 0 if self._aligned.ever_found else int(self._alignment_memory.played_hops) * HOP / RATE


@kernel
def _forget_delay(learned: Box) -> None:
    alignment.forget_delay(learned[0].alignment)


@stage(ROWS, Frame)
def _remove_echo(tables: _Tables, memory: _Memory, learned: Learned, signal: Floats, frame: Frame) -> None:
    cancel(tables.transformer, memory, learned, signal, frame)
    if frame.ready:
        suppressor.suppress(tables.suppressor, memory.work, memory.inputs, frame.spectra[: frame.microphones])
        meter.read(memory.meter, learned.alignment, memory.inputs.active, frame)


@kernel
def cancel(tables: Transformer, memory: _Memory, learned: Learned, signal: Floats, frame: Frame) -> None:
    """Listen to the newest hop, and take the linear echo from the oldest frame if its reference has come.

    `signal` holds the microphones and then the references. It begins with that frame, and goes on for `LOOK_AHEAD` past
    the last one that is waiting.
    """
    aligned = learned.alignment
    newest = frame.waiting - 1
    ring = shaped(memory.ring, _RING, frame.references)
    microphones = memory.microphones[: frame.microphones]
    if memory.alignment.hop <= memory.hop + newest:
        _listen(tables, aligned, memory, ring, signal, newest * HOP + _NEXT_FRAME)
    frame.ready = newest + aligned.first_lag >= 0
    if not frame.ready:
        return
    for m, microphone in enumerate(microphones):
        spectra.analyse(tables, signal[m], frame.spectra[m])
        if m == 0:
            frame.heard = frame.spectra[0]
        _subtract_echo(microphone, frame.spectra[m])
    active = _may_hold_echo(aligned, memory)
    if active:
        _renew_paths(tables, learned, memory, microphones, ring)
    _estimate_echoes(tables, learned, memory, microphones, ring, signal, active)
    _prepare_suppressor(tables, learned, memory, signal[0, _NEXT_FRAME:], active)
    memory.hop += 1


@inline
def _subtract_echo(microphone: _Microphone, spectrum: Spectrum) -> None:
    for at in range(0, BINS, TILE):
        store_tile(spectrum, at, minus(tile_of(spectrum, at), tile_of(microphone.echo_spectrum, at)))


@kernel
def _listen(tables: Transformer, aligned: Alignment, memory: _Memory, ring: Records, signal: Floats, at: int) -> None:
    """Keep the frame of each reference that begins at sample `at`, and search for the delay."""
    slot = memory.alignment.hop % _RING
    references = ring.shape[1]
    for r in range(references):
        canceller.transform(tables.plan, signal[len(signal) - references + r, at:], ring[slot, r])
    mix = scratch(Spectrum)
    alignment.listen(tables, aligned, memory.alignment, signal, references, at + HOP, mix)
    powers = scratch(suppressor.Powers).reference
    suppressor.band_powers(memory.axis, mix, powers)
    store_row(memory.reference_powers, slot, load(powers))


@kernel
def _may_hold_echo(aligned: Alignment, memory: _Memory) -> bool:
    """Whether the far end has been active so lately that its echo, or the tail of it, can be in the microphone."""
    until = memory.alignment.played_until
    return bool(aligned.found and until > 0 and memory.hop < until + aligned.lag + _TAIL)


@kernel
def _renew_paths(tables: Transformer, learned: Learned, memory: _Memory, microphones: Records, ring: Records) -> None:
    """Replace a path by one that is learned from the latest hops alone, if the echo has moved or if that does better.

    A Kalman filter can be sure of a wrong path, as it is once it has heard no echo for a while. Whatever misled it, the
    trial bounds how long it can stay worse than a fresh one.
    """
    aligned = learned.alignment
    hop = memory.hop
    has_moved = learned.moves != aligned.moves
    learned.moves = aligned.moves
    is_trial_due = hop % _TRIAL_EVERY == 0 and aligned.score > delay.CLEAR_SCORE
    if not (has_moved or is_trial_due):
        return
    for m, microphone in enumerate(microphones):
        mic_energy = old_error = 0.0
        for past in range(hop - _TRIAL_HOPS, hop):
            mic_energy += _energy(load(microphone.samples, past % _REPLAYED))
            old_error += microphone.error_energy[past % _REPLAYED]
        if has_moved or old_error > _CONVERGED * mic_energy:
            coupling = _coupling(aligned, hop, microphone, ring)
            drift = learned.paths[m].drift if has_moved else 0.0
            canceller.restart(memory.fresh, ring.shape[1], coupling, drift)
            fresh_error = _replay(tables, aligned, hop, memory.fresh, microphone, ring)
            if has_moved or fresh_error < _BETTER * old_error:
                learned.paths[m] = memory.fresh
                if m == 0:
                    suppressor.expect_coupling(learned.levels, coupling)


@inline
def _energy(samples: Vector) -> float:
    return float(total(samples * samples))


@kernel
def _coupling(aligned: Alignment, hop: int, microphone: _Microphone, ring: Records) -> float:
    """The microphone's power over the references', in the hops that are replayed. With no near end, it is 1 / ERL."""
    mic_energy = reference_energy = TINY
    for past in range(hop - _REPLAYED, hop):
        mic_energy += _energy(load(microphone.samples, past % _REPLAYED))
        for reference in ring[(past - aligned.lag) % _RING]:
            reference_energy += _energy(load(reference.real)) + _energy(load(reference.imag))
    return 2 * BINS * mic_energy / reference_energy  # A spectrum holds `BINS` times the energy of its two hops.


@kernel
def _replay(
    tables: Transformer, aligned: Alignment, hop: int, path: Path, microphone: _Microphone, ring: Records
) -> float:
    """Adapt `path` to the latest hops. Returns the energy of its a priori error in the last `_TRIAL_HOPS` of them."""
    echo = scratch(Hop).samples
    error_energy = 0.0
    for past in range(hop - _REPLAYED, hop):
        canceller.cancel(tables, path, ring, past - aligned.first_lag, microphone.samples[past % _REPLAYED], echo)
        if past >= hop - _TRIAL_HOPS:
            error_energy += _energy(load(microphone.samples, past % _REPLAYED) - load(echo))
    return error_energy


@kernel
def _estimate_echoes(
    tables: Transformer,
    learned: Learned,
    memory: _Memory,
    microphones: Records,
    ring: Records,
    signal: Floats,
    active: bool,
) -> None:
    """Set each microphone's `echo_spectrum` for the next frame, of which only the second hop is new."""
    start = _NEXT_FRAME + HOP
    slot = memory.hop % _REPLAYED
    newest = memory.hop - learned.alignment.first_lag
    for m, microphone in enumerate(microphones):
        samples = segment(signal[m], start, HOP)
        store_row(microphone.samples, slot, samples)
        store_segment(microphone.echo, 0, segment(microphone.echo, HOP, HOP))
        store_segment(microphone.echo, HOP, 0 * samples)
        if active and _energy(samples) > TINY:  # Digital silence holds no echo, and says nothing of the path.
            canceller.cancel(tables, learned.paths[m], ring, newest, signal[m, start:], microphone.echo[HOP:])
        microphone.error_energy[slot] = _energy(samples - segment(microphone.echo, HOP, HOP))
        spectra.analyse(tables, microphone.echo, microphone.echo_spectrum)


@kernel
def _prepare_suppressor(tables: Transformer, learned: Learned, memory: _Memory, samples: Floats, active: bool) -> None:
    """Set the suppressor's inputs for the output's frame. `samples` begin with the first microphone's next frame."""
    now = memory.powers[(memory.hop + 1) % 2]
    ahead = memory.powers[memory.hop % 2]
    path = learned.paths[0]
    _measure_microphone(tables, memory, path, samples, ahead)
    _measure_reference(memory, learned.alignment.lag, now)
    suppressor.track_noise(learned.levels, now.error, active)
    memory.inputs.active = active
    if active:
        suppressor.set_inputs(learned.levels, now, ahead, learned.alignment.score, path.mismatch, memory.inputs)


@inline
def _measure_microphone(
    tables: Transformer, memory: _Memory, path: Path, samples: Floats, out: suppressor.Powers
) -> None:
    microphone = memory.microphones[0]
    spectrum = scratch(Spectrum)
    spectra.analyse(tables, samples, spectrum)
    suppressor.band_powers(memory.axis, spectrum, out.mic)
    _subtract_echo(microphone, spectrum)
    suppressor.band_powers(memory.axis, spectrum, out.error)
    suppressor.band_powers(memory.axis, microphone.echo_spectrum, out.echo)
    fine_bands.from_bins(memory.axis, path.misadjustment, out.misadjustment)


@inline
def _measure_reference(memory: _Memory, echo_lag: int, out: suppressor.Powers) -> None:
    hop = memory.hop - LOOK_AHEAD  # Of the output's frame.
    least_lag = memory.hop - memory.alignment.hop  # At a smaller lag, the reference has yet to come.
    store(out.reference, load(memory.reference_powers, (hop - echo_lag) % _RING))
    store(out.nearby, 0)
    for lag in range(max(echo_lag - _NEARBY, least_lag), echo_lag + 2 * _NEARBY):
        store(out.nearby, load(out.nearby) + load(memory.reference_powers, (hop - lag) % _RING) * (1 / (3 * _NEARBY)))

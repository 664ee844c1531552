"""Take the device's own sound out of each microphone: find its delay, cancel it, and suppress what is left.

Nothing is changed until the reference has been found in the microphone, nor once it has been silent for long.
"""

import math
from collections.abc import Sequence

import numpy as np

from evenvoice.engine.compiled.jit import direct, kernel
from evenvoice.engine.compiled.records import Floats, allocate, allocate_array, boxed, field, floats, record, scratch
from evenvoice.engine.compiled.simd import load, segment, store, store_row, store_segment, total
from evenvoice.engine.front import canceller, delay, spectra, suppressor
from evenvoice.engine.front.canceller import EARLY, Path
from evenvoice.engine.front.spectra import HOP, RUN, TINY, Spectrum, Transformer, minus, plus, run_of, scaled, store_run
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.engine.spectrum.fine_bands import FINE_BANDS
from evenvoice.presets import PRESETS

LOOK_AHEAD = 1  # Hops.
_REPLAYED = 24  # Hops from which the canceller learns again when the lag is found or moves.
_RING = 128  # Hops of the reference that are kept, for the longest lag, the partitions and the replay.
_NEARBY = 4  # Hops on each side of the lag, within which a jump of the delay is still suppressed at once.
_TAIL = 40  # Hops for which an echo can outlast its direct sound.


@record
class Delay:
    """What is learned besides the paths."""

    search: delay.Search
    levels: suppressor.Levels


@record
class _History:
    hop: int = field(np.int64)  # Hops so far.
    played_until: int = field(np.int64)  # The hop after the last in which anything was played, or 0.
    axis: fine_bands.Axis
    recent: delay.Recent
    played: Floats = floats(_RING, FINE_BANDS)  # Powers.
    powers: Sequence[suppressor.Powers] = field(suppressor.Powers, 2)


@record
class _Microphone:
    heard: Floats = floats(_REPLAYED, HOP)
    echo: Floats = floats(2 * HOP)  # The estimate, in the newest frame.
    late_echo: Spectrum  # Of the frame before.


class Echo:
    """`learned` may be shared with another. `memory` holds the recent signal."""

    def __init__(self, microphones: int, references: int) -> None:
        self.learned = [boxed(allocate(Delay)), allocate_array(Path, microphones)]
        self.memory = [
            boxed(allocate(_History)),
            allocate_array(_Microphone, microphones),
            allocate_array(Spectrum, _RING, references),
            boxed(allocate(suppressor.SuppressorWork)),
        ]
        self.memory[0][0].axis = fine_bands.axis_of(PRESETS["sphinx"])

    @property
    def is_lost(self) -> bool:
        search = self.learned[0][0].search
        return bool(search.found and delay.score_of.__wrapped__(search) < delay.LOST)  # type: ignore[attr-defined]

    @property
    def is_unheard(self) -> bool:
        """Whether something was played, and has never been found in the microphone."""
        return bool(self.memory[0][0].played_until and not self.learned[0][0].search.found)

    def cancel(self, tables: Floats, signal: Floats, heard: Floats) -> tuple[Floats, Floats]:
        """The spectra `heard` less the linear echo, and the suppressor's inputs.

        `signal` holds the microphones and then the references, and goes on for `LOOK_AHEAD` past those spectra.
        """
        errors, inputs = np.empty_like(heard), np.empty(len(heard), suppressor.Inputs)
        direct[_cancel](tables, *self.learned, *self.memory[:-1], signal, heard, errors, inputs)
        return errors, inputs

    def remove(self, tables: Floats, signal: Floats, heard: Floats) -> Floats:
        errors, inputs = self.cancel(tables, signal, heard)
        direct[suppressor.suppress](boxed(suppressor.shipped()), self.memory[-1], inputs, errors)
        return errors


@kernel
def _cancel(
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
) -> None:
    tables, learned, history, newest = boxed_tables[0], boxed_learned[0], boxed_history[0], scratch(Spectrum)
    search = learned.search
    for frame in range(len(heard)):
        start, hop = (frame + LOOK_AHEAD) * HOP, history.hop
        now, ahead = history.powers[(hop + 1) % 2], history.powers[hop % 2]
        spectra.analyse(tables, signal[0, start:], newest)
        suppressor.band_powers(history.axis, newest, ahead.heard)
        if _take_reference(tables, learned, history, ring, signal, start, newest):
            _learn_again(tables, learned, history, paths, microphones, ring)
        active = search.found and history.played_until > 0 and hop < history.played_until + search.lag + _TAIL
        for m in range(len(microphones)):
            each, samples = microphones[m], signal[m, start + HOP :]
            for at in range(0, BINS, RUN):
                store_run(errors[frame, m], at, minus(run_of(heard[frame, m], at), run_of(each.late_echo, at)))
            store_row(each.heard, hop % _REPLAYED, segment(samples, 0, HOP))
            store_segment(each.echo, 0, segment(each.echo, HOP, HOP))
            store_segment(each.echo, HOP, 0 * load(each.heard))
            if active:
                canceller.cancel(tables, paths[m], ring, hop - max(search.lag - EARLY, 0), samples, each.echo[HOP:])
            spectra.analyse(tables, each.echo, each.late_echo)
        _measure(history, paths[0], search.lag, newest, microphones[0].late_echo, ahead)
        suppressor.track_noise(learned.levels, now.error, active)
        inputs[frame].active = active
        if active:
            score = delay.score_of(search)
            suppressor.set_inputs(learned.levels, now, ahead, score, paths[0].mismatch, inputs[frame])
        history.hop += 1


@kernel
def _take_reference(
    tables: Transformer, learned: Delay, history: _History, ring: Floats, signal: Floats, start: int, heard: Spectrum
) -> bool:
    """Keep the newest frame of each reference, and search for its lag. Returns True if that is new."""
    hop, first, mixed, one = history.hop, len(signal) - ring.shape[1], scratch(Spectrum), scratch(Spectrum)
    for r in range(ring.shape[1]):
        canceller.transform(tables.plan, signal[first + r, start:], ring[hop % _RING, r])
        spectra.analyse(tables, signal[first + r, start:], one if r else mixed)
        for at in range(0, BINS * r, RUN):  # At half the level, so that channels in opposite phase do not cancel.
            store_run(mixed, at, plus(run_of(mixed, at), scaled(run_of(one, at), 0.5)))
    suppressor.band_powers(history.axis, mixed, history.powers[hop % 2].played)
    store_row(history.played, hop % _RING, load(history.powers[hop % 2].played))
    if total(load(history.played, hop % _RING)) > TINY:
        history.played_until = hop + 1
    searching = history.played_until > 0 and hop <= history.played_until + delay.LAGS
    return searching and delay.observe(learned.search, history.recent, hop, heard, mixed)


@kernel
def _learn_again(
    tables: Transformer, learned: Delay, history: _History, paths: Floats, microphones: Floats, ring: Floats
) -> None:
    """Start each path afresh at the new lag, on the hops that showed it."""
    hop, lag, played, unused = history.hop, learned.search.lag, TINY, scratch(Spectrum).real
    for past in range(hop - _REPLAYED, hop):
        for reference in ring[(past - lag) % _RING]:
            played += total(load(reference.real) * load(reference.real) + load(reference.imag) * load(reference.imag))
    for m in range(len(microphones)):
        heard = microphones[m].heard
        coupling = 2 * BINS * (np.sum(heard * heard) + TINY) / played
        canceller.restart(paths[m], ring.shape[1], coupling)
        for past in range(hop - _REPLAYED, hop):
            canceller.cancel(tables, paths[m], ring, past - max(lag - EARLY, 0), heard[past % _REPLAYED], unused)
        if m == 0:
            store_row(learned.levels.coupling, 0, math.log(0.1 * coupling))
            store_row(learned.levels.coupling, 1, math.log(coupling))


@kernel
def _measure(history: _History, path: Path, lag: int, heard: Spectrum, echo: Spectrum, out: suppressor.Powers) -> None:
    """`heard` is lost."""
    for at in range(0, BINS, RUN):
        store_run(heard, at, minus(run_of(heard, at), run_of(echo, at)))
    suppressor.band_powers(history.axis, heard, out.error)
    suppressor.band_powers(history.axis, echo, out.echo)
    fine_bands.from_bins(history.axis, path.misadjustment, out.doubt)
    store(out.played, load(history.played, (history.hop - lag) % _RING))
    store(out.nearby, 0)
    for near in range(max(lag - _NEARBY, 0), lag + 2 * _NEARBY):
        store(out.nearby, load(out.nearby) + load(history.played, (history.hop - near) % _RING) * (1 / (3 * _NEARBY)))

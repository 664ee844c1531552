"""Decide where the echo is in time, from the delay's estimate and the direction of the sound between the channels."""

import numpy as np

from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, field, record, scratch
from evenvoice.engine.compiled.simd import load, segment, total
from evenvoice.engine.front import delay, direction
from evenvoice.engine.front.canceller import EARLY
from evenvoice.engine.front.delay import CLEAR, EARLIEST, LATEST, OVER_OTHERS
from evenvoice.engine.front.spectra import HOP, TINY, Spectrum, Transformer

_SHORTEST_ECHO = 12  # Samples. With less delay than this, or 0.75 ms, the reference may be the one that follows.
_SAME_DELAY = 2 * HOP  # Samples within which two peaks are taken for one sound and its reflections.
_JUDGED_EVERY = 12  # Hops between two looks at the direction.
_EVIDENCE_RANGE = (-2.0, 4.0)  # That the microphone holds an echo. From either end, it turns within two seconds.
_FIRST_EVIDENCE = -0.4  # In doubt, the near-end talker is kept.
_SELF_SIMILAR = 4  # Hops within which a voice resembles itself, so that its copy also scores at those lags.


@record
class Alignment:
    """What is learned. Lags are in hops, delays in samples, and both are negative if the echo comes first."""

    search: delay.Search
    found: bool
    ever_found: bool
    lag: int
    delay: int
    score: float  # At that lag, or 0 if none was found.
    first_lag: int  # Of the canceller's first partition. If it is negative, the microphone waits for the reference.
    wanted_wait: int  # Hops for which it would wait if it might.
    moves: int  # How often the echo has been found in a new place.
    peak_delay: int  # Of the latest peak that stood out from the echo's own, be it an echo or not.
    evidence: float  # That this peak is an echo.


@record
class Memory:
    hop: int = field(np.int64)  # Hops so far.
    played_hops: int = field(np.int64)  # Those in which anything was played.
    played_until: int = field(np.int64)  # The hop after the last of those, or 0.
    judged_at: int = field(np.int64)  # The hop at which the direction was last looked at.
    most_wait: int  # Hops for which the microphone may wait for a late reference.
    recent: delay.Recent
    signals: direction.Signals


@kernel
def listen(
    tables: Transformer, learned: Alignment, memory: Memory, signal: Floats, references: int, at: int, played: Spectrum
) -> None:
    """Take in the hop that begins at sample `at`, of the first microphone and of the `references`, which come last.

    `played` is set to the spectrum of the references' mix.
    """
    hop, signals, heard = memory.hop, memory.signals, scratch(Spectrum)
    mixed = segment(signal[len(signal) - references], at, HOP)
    if references > 1:  # At half the level, so that channels in opposite phase do not cancel.
        mixed += 0.5 * segment(signal[len(signal) - 1], at, HOP)
    direction.keep(signals.heard, hop, segment(signal[0], at, HOP))
    direction.keep(signals.played, hop, mixed)
    direction.analyse(tables, signals.heard, hop, 0, heard)
    direction.analyse(tables, signals.played, hop, 0, played)
    delay.take_in(learned.search, memory.recent, hop, heard, played)
    if total(load(played.real) * load(played.real)) > TINY:
        memory.played_hops += 1
        memory.played_until = hop + 1
    if memory.played_until > 0 and hop <= memory.played_until + LATEST:
        mean_score = delay.update_scores(learned.search, memory.recent, hop)
        _follow_peak(tables, learned, memory, mean_score)
        learned.score = learned.found * delay.score_around(learned.search, learned.lag)
    memory.hop += 1


@kernel
def _follow_peak(tables: Transformer, learned: Alignment, memory: Memory, mean_score: float) -> None:
    search, lag = learned.search, delay.best_lag(learned.search, -EARLIEST)
    least = max(CLEAR, OVER_OTHERS * mean_score)
    to_move = max(least, OVER_OTHERS * learned.found * delay.score_around(search, learned.lag))
    is_known = learned.found and abs(lag - learned.lag) <= 1
    is_clear = delay.score_at(search, lag) > (least if is_known else to_move)
    if learned.found and not is_clear:
        return
    samples, height = delay.peak_near(tables, search, lag)
    if not (is_clear or height > delay.SHARP):
        return
    if _is_echo(tables, learned, memory, samples):
        if is_known and samples >= learned.first_lag * HOP:
            learned.delay = samples
            learned.wanted_wait = max(-learned.first_lag, 0)
        else:
            _move(learned, memory, lag, samples)
        return
    if learned.lag < lag + _SELF_SIMILAR:
        learned.found = False
        learned.first_lag = learned.wanted_wait = 0
    later = delay.best_lag(search, max(lag + _SELF_SIMILAR, 1))
    if delay.score_at(search, later) > max(to_move, OVER_OTHERS * delay.score_around(search, 2 * lag - later)):
        _move(learned, memory, later, delay.peak_near(tables, search, later)[0])


@kernel
def _is_echo(tables: Transformer, learned: Alignment, memory: Memory, samples: int) -> bool:
    """A peak that follows the reference is its echo. Any other must show it."""
    is_new = abs(samples - learned.peak_delay) > _SAME_DELAY or not (learned.ever_found or memory.judged_at)
    learned.peak_delay = samples
    if samples >= _SHORTEST_ECHO:
        learned.evidence = _EVIDENCE_RANGE[1]
        return True
    if is_new:
        learned.evidence = _FIRST_EVIDENCE
    if is_new or memory.hop >= memory.judged_at + _JUDGED_EVERY:
        memory.judged_at = memory.hop
        evidence = learned.evidence + direction.evidence_of_echo(tables, memory.signals, memory.hop, samples)
        learned.evidence = min(max(evidence, _EVIDENCE_RANGE[0]), _EVIDENCE_RANGE[1])
    return bool(learned.evidence > 0)


@kernel
def _move(learned: Alignment, memory: Memory, lag: int, samples: int) -> None:
    """The microphone waits only if the echo does come first, and only as long as it may."""
    first_lag = lag - EARLY if samples < 0 else max(lag - EARLY, 0)
    learned.wanted_wait = max(-first_lag, 0)
    if learned.wanted_wait <= memory.most_wait:
        learned.found = learned.ever_found = True
        learned.lag = lag
        learned.delay = samples
        learned.first_lag = first_lag
        learned.moves += 1


@kernel
def forget_delay(learned: Alignment) -> None:
    for average in learned.search.averages:
        delay.clear(average)
    learned.peak_delay = 0
    learned.wanted_wait = max(-learned.first_lag, 0)

"""Align the reference with its echo: choose among the delay search's peaks, and place the canceller's filter there."""

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, field, record, scratch
from evenvoice.engine.compiled.simd import load, segment, total
from evenvoice.engine.front import delay, direction
from evenvoice.engine.front.canceller import EARLY_PARTITIONS, PARTITIONS
from evenvoice.engine.front.delay import CLEAR_SCORE, EARLIEST, LATEST
from evenvoice.engine.front.spectra import HOP, TINY, Spectrum, Transformer

_OVER_RIVALS = 1.5  # The factor by which a lag's score must exceed its rivals'.
_SHORTEST_ECHO = 12  # Samples, or 0.75 ms. At a shorter delay, the reference may be a copy of the microphone.
_SAME_DELAY = 2 * HOP  # Samples within which two peaks are taken for one sound and its reflections.
_JUDGED_EVERY = 12  # Hops between two calls of `direction.evidence_of_echo`.
_EVIDENCE_RANGE = (-2.0, 4.0)  # The sum of the evidence is bounded, so that it can change its sign within two seconds.
_FIRST_EVIDENCE = -0.4  # A new peak starts as no echo, so that in doubt the near-end talker is kept.
_SELF_SIMILAR = 4  # Hops within which a voice resembles itself, so that its copy also scores at those lags.
_SECOND_REFERENCE_GAIN = 0.5  # In the references' mix. It is not 1, so that channels in opposite phase do not cancel.


@record
class Alignment:
    """Where the echo is. Lags are in hops, delays in samples, and both are negative if the echo comes first."""

    search: delay.Search
    found: bool
    ever_found: bool
    lag: int
    delay: int
    score: float  # The search's score at `lag`, or 0 while no echo is found.
    first_lag: int  # Of the canceller's first partition. If it is negative, the microphone waits for the reference.
    wanted_wait: int  # Hops for which the microphone would wait, if `Memory.most_wait` allowed it.
    moves: int  # How often the echo has been found at a new lag.
    peak_delay: int  # Of the latest peak that stood out, be it an echo or not.
    evidence: float  # Positive if that peak is an echo.


@record
class Memory:
    hop: int = field(np.int64)  # Hops so far.
    played_hops: int = field(np.int64)  # Hops so far in which the far end was not silent.
    played_until: int = field(np.int64)  # The hop after the last of those, or 0.
    judged_at: int = field(np.int64)  # The hop at which the evidence was last added to.
    most_wait: int  # Hops for which the microphone may wait for a late reference.
    recent: delay.Recent
    signals: direction.Signals


@kernel
def listen(
    tables: Transformer, learned: Alignment, memory: Memory, signal: Floats, references: int, at: int, mix: Spectrum
) -> None:
    """Take in the hop that begins at sample `at`, and set `mix` to the spectrum of the references' mix.

    Of the rows of `signal`, it reads the first microphone and the `references`, which come last.
    """
    hop = memory.hop
    signals = memory.signals
    mic = scratch(Spectrum)
    mixed = segment(signal[len(signal) - references], at, HOP)
    if references > 1:
        mixed += _SECOND_REFERENCE_GAIN * segment(signal[len(signal) - 1], at, HOP)
    direction.keep(signals.mic, hop, segment(signal[0], at, HOP))
    direction.keep(signals.reference, hop, mixed)
    direction.analyse(tables, signals.mic, hop, 0, mic)
    direction.analyse(tables, signals.reference, hop, 0, mix)
    delay.take_in(learned.search, memory.recent, hop, mic, mix)
    if total(load(mix.real) * load(mix.real)) > TINY:
        memory.played_hops += 1
        memory.played_until = hop + 1
    if memory.played_until > 0 and hop <= memory.played_until + LATEST:
        mean_score = delay.update_scores(learned.search, memory.recent, hop)
        _follow_peak(tables, learned, memory, mean_score, references)
        learned.score = _echo_score(learned)
    memory.hop += 1


@inline
def _echo_score(learned: Alignment) -> float:
    return delay.score_around(learned.search, learned.lag) if learned.found else 0.0


@kernel
def _follow_peak(tables: Transformer, learned: Alignment, memory: Memory, mean_score: float, references: int) -> None:
    """Follow the lag with the best score, if it stands out. To move the echo, it must also beat the echo's own lag.

    Two references can have echoes at two lags, as when each passes its own jitter buffer, and the best lag then hops
    between them. So their filter stays while it covers the peak, and comes to rest at the earlier echo.
    """
    search = learned.search
    lag = delay.best_lag(search, -EARLIEST)
    score_to_stay = max(CLEAR_SCORE, _OVER_RIVALS * mean_score)
    score_to_move = max(score_to_stay, _OVER_RIVALS * _echo_score(learned))
    is_known = learned.found and abs(lag - learned.lag) <= 1
    is_clear = delay.score_at(search, lag) > (score_to_stay if is_known else score_to_move)
    if learned.found and not is_clear:
        return
    samples, height = delay.peak_near(tables, search, lag)
    if not (is_clear or height > delay.CLEAR_PEAK):
        return
    if not _is_echo(tables, learned, memory, samples):
        _look_past_copy(tables, learned, memory, lag, score_to_move)
    elif is_known and samples >= learned.first_lag * HOP:  # The canceller's filter still covers it.
        learned.delay = samples
        learned.wanted_wait = hops_of_wait(learned.first_lag)
    elif references > 1 and learned.found and 0 < lag - learned.first_lag < PARTITIONS - 1:
        learned.lag = lag
        learned.delay = samples
    else:
        _move(learned, memory, lag, samples)


@kernel
def _look_past_copy(tables: Transformer, learned: Alignment, memory: Memory, lag: int, score_to_move: float) -> None:
    """At `lag` the reference holds a copy of the near end, such as sidetone. A true echo may still come later.

    The copy scores alike on both sides of its lag, so a later peak must beat its own mirror image.
    """
    search = learned.search
    if learned.lag < lag + _SELF_SIMILAR:  # What was taken for the echo is this copy.
        learned.found = False
        learned.first_lag = learned.wanted_wait = 0
    later = delay.best_lag(search, max(lag + _SELF_SIMILAR, 1))
    mirror_score = delay.score_around(search, 2 * lag - later)
    if delay.score_at(search, later) > max(score_to_move, _OVER_RIVALS * mirror_score):
        samples, _ = delay.peak_near(tables, search, later)
        _move(learned, memory, later, samples)


@kernel
def _is_echo(tables: Transformer, learned: Alignment, memory: Memory, samples: int) -> bool:
    """A peak that comes after the reference is its echo. Any other needs evidence. `samples` is the peak's delay."""
    is_first = not (learned.ever_found or memory.judged_at)
    is_new = is_first or abs(samples - learned.peak_delay) > _SAME_DELAY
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


@inline
def hops_of_wait(first_lag: int) -> int:
    """For how long the microphone must wait for the reference, if the canceller's filter begins at `first_lag`."""
    return max(-first_lag, 0)


@kernel
def _move(learned: Alignment, memory: Memory, lag: int, samples: int) -> None:
    """Place the filter at a new lag, if the microphone may wait that long. It waits only if the echo comes first."""
    first_lag = lag - EARLY_PARTITIONS
    if samples >= 0:
        first_lag = max(first_lag, 0)
    learned.wanted_wait = hops_of_wait(first_lag)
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
    learned.wanted_wait = hops_of_wait(learned.first_lag)

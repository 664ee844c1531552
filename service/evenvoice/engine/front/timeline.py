"""The front's samples and readings over time, which outlast the device that is working on them."""

import numpy as np

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.records import Floats, Matrix, allocate, field, floats, point, record
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.front.spectra import HOP

ECHO_DELAY, ERLE_DB, DROPPED, _READINGS = range(4)  # The rows of the readings.
_READINGS_KEPT = 512  # In the processor's frames, which are 10 ms apart.


@record
class Timeline:
    """Positions are in samples at the preset's rate."""

    history: Matrix  # A ring of the input, with a row for each channel.
    written: int = field(np.int64)  # Samples that have been put into the history.
    given: int = field(np.int64)  # The position of the next output.
    origin: int = field(np.int64)  # The position of the utterance's first sample.
    fading: Floats = floats(HOP)  # What the last device would have given next. The output crossfades from it.
    fade_length: int  # Samples in `fading`.
    faded: int  # Samples of `fading` that have been used.
    readings: Floats = floats(_READINGS, 2 * _READINGS_KEPT)  # Rings, written twice so that no span wraps around.
    talkers: Matrix  # If they are wanted, a ring like the history, with a row for each slot that a place can have.
    turns: Matrix  # For each hop of that ring and each slot: the number of the talker in it, or 0.


def new_timeline(history: Floats) -> Timeline:
    timeline = allocate(Timeline)
    point(timeline.history, history)
    return timeline


@inline
def keep_readings(timeline: Timeline, number: int, frame: Frame) -> None:
    """Keep the readings of the front's `frame` as those of the processor's frame `number`."""
    for at in range(number % _READINGS_KEPT, 2 * _READINGS_KEPT, _READINGS_KEPT):
        timeline.readings[ECHO_DELAY, at] = frame.echo_delay
        timeline.readings[ERLE_DB, at] = frame.erle_db
        timeline.readings[DROPPED, at] = frame.dropped


def span_of_readings(first: int, count: int) -> slice:
    """Where a row of the readings holds `count` of the processor's latest frames, from number `first` on."""
    start = first % _READINGS_KEPT
    return slice(start, start + count)

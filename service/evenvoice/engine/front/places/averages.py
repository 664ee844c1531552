"""The running means that several of these modules keep: each bin's level, and values over the last few frames."""

from evenvoice.engine.compiled.jit import inline
from evenvoice.engine.compiled.maths import exp
from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.compiled.simd import Vector, load, store
from evenvoice.engine.front.spectra import LEVEL_RATE

RECENT_RATE = 0.3  # The step size of a mean over the last few frames, for a whole frame of speech.


@inline
def follow_level(level: Floats, log_power: Vector) -> None:
    """A bin's level is the running mean of its log power."""
    store(level, load(level) + LEVEL_RATE * (log_power - load(level)))


@inline
def loudness(power: Floats, level: Floats, knee: float) -> Vector:
    """A weight from 0 to 1 for each bin. It rises with the power, and is 1/2 at `knee` times the level's power.

    A frame thus counts relative to the recent level, and a loud stretch does not outweigh what follows.
    """
    return load(power) / (load(power) + knee * exp(load(level)))

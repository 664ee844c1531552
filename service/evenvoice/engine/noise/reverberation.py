"""Late reverberation, as a noise that earlier frames predict.

A room's response dies away exponentially, so what lingers of past sound is a leaky sum of past power
spectra, times a strength that depends on the room and on the distance (Polack's model). No frame can
be much weaker than what lingers in it. The strength is therefore a low quantile of the frames' level
over that sum: dry speech falls far under it at each stop, and speech in a live room never does.
"""

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, log
from evenvoice.engine.compiled.records import BANDS, Floats, floats, record, scratch
from evenvoice.engine.compiled.simd import Vector, load, minimum, sqrt, store, store_row
from evenvoice.engine.noise.tracker import Noise
from evenvoice.engine.spectrum.analyser import Analyser, Frame, apply_filters
from evenvoice.engine.spectrum.fft import BINS, SPECTRUM
from evenvoice.engine.units import from_db

_LATE = 4  # Frames. Sound that arrives sooner only colours the speech, which the mean takes care of.
_DECAY = 0.75  # The share of its power that the sum keeps in a frame: a reverberation time (T60) of 0.5 s.
_QUANTILE = 0.15  # The share of the frames that may lie under the predicted reverberation.
_MEMORY = 400.0  # The most frames that the strength remembers.
_PRIOR_FRAMES = 30.0  # Frames' worth of belief in the first guess.
_STEP_SIZE = from_db(43.43)  # The strength's step size is this, divided by the frames that it was learned from.
_FIRST_STRENGTH = from_db(-10.86)  # The guess for an unknown room.
STRENGTH_RANGE = (from_db(-17.37), from_db(13.03))  # Bounds on `Room.strength`.
# The sum must lie this far over the steady noise to teach anything, since the noise hides a weaker one's decay.
_AUDIBLE = from_db(10.86)
_STEEPNESS = 4  # Of `_soft_step`, which thus rises over 1.1 dB.


@record
class Room:
    strength: Floats = floats(BANDS)  # In log power, relative to `_FIRST_STRENGTH`.
    frames: Floats = floats(BANDS)  # How many frames each band's strength was learned from.


@record
class Tail:
    recent: Floats = floats(_LATE, BINS)  # A ring of the power spectra that are too recent to be in the sum.
    oldest: int
    power: Floats = floats(BINS)  # The leaky sum.
    late: Floats = floats(BANDS)  # The log energies that linger in the latest frame.
    similarity: Floats = floats(BANDS)


@kernel
def begin_utterance(tail: Tail, frame: Frame) -> None:
    """Take the past to have been like the first frame."""
    store(tail.power, load(frame.power))
    for age in range(_LATE):
        store_row(tail.recent, age, load(frame.power))


@inline
def _soft_step(v: Vector) -> Vector:
    """0 for a negative `v` and 1 for a positive one, with a short ramp between."""
    return clip(0.5 + _STEEPNESS * v, 0, 1)


@kernel
def observe(analyser: Analyser, learned: Room, tail: Tail, frame: Frame, noise: Noise) -> None:
    """Take in a frame, and set `tail.late` and `similarity` for it.

    The similarity is the cosine between the frame's magnitudes and the sum's, within each band. It is
    near 1 where the same partials ring on, as in reverberation, a tone or a note, and less in a moving voice.
    """
    floor = analyser.energy_floor
    used = load(analyser.used)
    products = scratch(SPECTRUM).bins
    store(tail.power, _DECAY * load(tail.power) + (1 - _DECAY) * load(tail.recent, tail.oldest) + 1e-12)
    store_row(tail.recent, tail.oldest, load(frame.power))
    tail.oldest = (tail.oldest + 1) % _LATE
    store(products, sqrt(load(tail.power) * load(frame.power)))
    apply_filters(analyser, products, tail.similarity)
    apply_filters(analyser, tail.power, tail.late)
    energies = load(tail.late) + floor
    store(tail.similarity, load(tail.similarity) / sqrt(energies * (load(frame.energies) + floor)))

    past = log(energies)
    store(tail.late, used * (past + _FIRST_STRENGTH + load(learned.strength)))
    audible = used * _soft_step(past - load(noise.noise) - _AUDIBLE)
    store(learned.frames, minimum(load(learned.frames) + audible, _MEMORY))
    pull = audible * (_QUANTILE - _soft_step(load(tail.late) - load(frame.log_mel)))
    strength = load(learned.strength) + _STEP_SIZE * pull / (load(learned.frames) + _PRIOR_FRAMES)
    store(learned.strength, clip(strength, STRENGTH_RANGE[0], STRENGTH_RANGE[1]))

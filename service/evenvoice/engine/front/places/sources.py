"""The mixture's components. Each is a complex angular central Gaussian (cACG; Ito, Araki and Nakatani, 2016).

A cACG is a distribution over the direction of the microphones' vector in a bin, so it knows nothing of level or voice.
There is one for the noise and one for each place. The newcomer's is quickly fitted to whatever speech the places
explain badly. The running sums behind a cACG are also the covariance from which its beam is made.
"""

import math

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import log
from evenvoice.engine.compiled.records import Floats, field, floats, record
from evenvoice.engine.compiled.simd import Vector, load, maximum, total
from evenvoice.engine.front.frame import MASK_LAG, MOST_PLACES, TALKER_LAG
from evenvoice.engine.front.places import covariance
from evenvoice.engine.front.places.covariance import Covariance, trace, trace_of_product
from evenvoice.engine.front.places.motion import Motion
from evenvoice.engine.spectrum.fft import BINS

NOISE = 0  # Indices among the sources. The places follow.
NEWCOMER = 1
FIRST_PLACE = 2
SOURCES = FIRST_PLACE + MOST_PLACES
HANGOVER_HOPS = 12  # For which a turn goes on after its last speech.
TURN_HOPS = TALKER_LAG - MASK_LAG + HANGOVER_HOPS  # After a place was heard, in which its frames are in a turn.

_PRIOR_FRAMES = 3.0  # What the neighbouring bins count for, so that a young place has a shape in every bin.
_NOISE_PRIOR_FRAMES = 1e-6  # The noise is heard in every bin, and its sums are a mean.
_LEAST_FRAMES = 0.01  # Of sound from all directions, among those neighbours.
_LOADING = 0.01  # Of a shape's diagonal: as a share of it, and again beside its mean of 1.
_KNOWN_FRAMES = 2.0  # With this many in a bin, a source half counts there when it is compared.


@record
class Conduct:
    """How a place behaves towards louder ones, from which `bystanders` judges it. Times are in hops."""

    going_on: int  # Since it began to speak, after a long pause,
    speaking_for: int  # and after a short one.
    overlap: float  # For which it has gone on under a louder place's words.
    best_evidence: float  # That it had meanwhile.
    has_broken_in: bool  # Whether that place had been going on for some time when this one began.
    takes_turns: bool  # Whether it has since kept silent for a louder place.
    unanswered: int  # Since any talker's speech.
    is_bystander: bool


@record
class Source:
    sums: Covariance  # Of directions, each by the probability that it is this source's.
    shape: Covariance  # The cACG's matrix, with a mean diagonal of 1.
    inverse: Covariance
    inverse_determinant: Floats = floats(BINS)
    has_learned: bool  # Since the shape was set.
    # The rest is for places.
    number: int  # They count from 1, in order of birth. 0 marks a free slot.
    turn_number: int  # The number under which its present turn goes out. A new place may go on with another's.
    frames: float  # Of speech, in all.
    share: float  # Of the last few frames of speech.
    evidence: float  # That it is speaking.
    silence: int  # Hops since it was.
    faint_silence: int  # The same by any evidence, however much stronger another place's is.
    level: float  # The mean log power of its speech,
    level_frames: float  # over so many frames.
    conduct: Conduct


@record
class Sources:
    each: list[Source] = field(Source, SOURCES)
    births: int
    noise_frames: Floats = floats(BINS)  # That the noise's sums rest on.
    level: Floats = floats(BINS)  # The running mean of the log power.
    speech_frames: float  # From anywhere.
    novelty: float  # The evidence for the newcomer, as a CUSUM.
    novel_frames: float  # Of speech, since that was 0.
    motion: Motion
    is_wary: bool  # Whether a bystander is looked for, under a talker's words.
    hop: int = field(np.int64)


@inline
def is_talker(place: Source) -> bool:
    return place.number > 0 and not place.conduct.is_bystander


@inline
def is_bystander(place: Source) -> bool:
    return place.number > 0 and place.conduct.is_bystander > 0


@inline
def has_turn(place: Source) -> bool:
    return is_talker(place) and place.silence <= TURN_HOPS


@kernel
def refresh(source: Source, is_noise: bool, microphones: int) -> None:
    """Set the cACG from the sums."""
    shape, prior_frames = source.shape, _NOISE_PRIOR_FRAMES if is_noise else _PRIOR_FRAMES
    covariance.smooth(source.sums, shape, microphones)
    covariance.add_to_diagonal(shape, 0, _LEAST_FRAMES, microphones)
    scale = microphones / (trace(source.sums, microphones) + prior_frames)
    covariance.accumulate(shape, scale * prior_frames / trace(shape, microphones), source.sums, scale, microphones)
    covariance.add_to_diagonal(shape, _LOADING, _LOADING, microphones)
    covariance.invert(shape, source.inverse, source.inverse_determinant, microphones)
    source.has_learned = False


@inline
def _known_to_both(a: Source, b: Source, band: Floats, microphones: int) -> Vector:
    first, second = trace(a.sums, microphones), trace(b.sums, microphones)
    return load(band) * first / (first + _KNOWN_FRAMES) * second / (second + _KNOWN_FRAMES) + 1e-9


@inline
def _directional_product(a: Source, b: Source, weights: Vector, microphones: int) -> float:
    """The inner product of two shapes, each less its mean diagonal."""
    mean_part = trace(a.shape, microphones) * trace(b.shape, microphones) / microphones
    return float(total(weights * (trace_of_product(a.shape, b.shape, microphones) - mean_part)))


@kernel
def cosine_distance(a: Source, b: Source, band: Floats, microphones: int) -> float:
    """Under 0.25 for two sources in one direction, however sharp each is, and 0.5 to 1 for seats at a table."""
    weights = _known_to_both(a, b, band, microphones)
    sizes = _directional_product(a, a, weights, microphones) * _directional_product(b, b, weights, microphones)
    return 1 - _directional_product(a, b, weights, microphones) / math.sqrt(max(sizes, 1e-12))


@kernel
def divergence(a: Source, b: Source, band: Floats, microphones: int) -> float:
    """0 for equal shapes. It reaches 1 for a near and a far source in one direction, by their early reflections."""
    weights = _known_to_both(a, b, band, microphones)
    both = trace_of_product(a.shape, b.inverse, microphones) * trace_of_product(b.shape, a.inverse, microphones)
    return float(total(weights * log(maximum(both / microphones**2, 1))) / total(weights))

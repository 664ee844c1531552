"""The mixture's components. Each is a complex angular central Gaussian (cACG; Ito, Araki and Nakatani, 2016).

A cACG is a distribution over the direction of the microphones' vector in a bin, so it knows nothing of level or voice.
There is one for the noise and one for each place. One more, the newcomer, is quickly fitted to whatever speech the
places explain badly. The running sums behind a cACG are also the SCM from which its beam is made.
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
from evenvoice.engine.front.spectra import HOP, RATE
from evenvoice.engine.spectrum.fft import BINS

# Indices among the sources.
NO_PLACE = -1
NOISE = 0
NEWCOMER = 1
FIRST_PLACE = 2
SOURCES = FIRST_PLACE + MOST_PLACES

HOPS_PER_SECOND = RATE / HOP
HANGOVER_HOPS = 12  # A turn goes on for this long after its last speech.
# A place has a turn for this long after it was heard, since the frame that is split is older than the one just heard.
TURN_HOPS = TALKER_LAG - MASK_LAG + HANGOVER_HOPS

_PRIOR_FRAMES = 3.0  # The neighbouring bins count as this many frames, so that a young place has a shape in every bin.
_NOISE_PRIOR_FRAMES = 1e-6  # The noise needs no such prior: it is heard in every bin, and its sums are a mean.
_ISOTROPIC_FRAMES = 0.01  # So much sound from all directions is added to the neighbours, in case they are empty too.
_LOADING = 0.01  # Diagonal loading of a shape, both as a share of each entry and as an amount.
_KNOWN_FRAMES = 2.0  # When sources are compared, a bin in which one has this many frames has half its weight.


@record
class Conduct:
    """How a place behaves towards louder ones, from which `bystanders` judges it. Times are in hops."""

    talk_hops: int  # The time since its last long pause, or 0 during one.
    phrase_hops: int  # The time since its last short pause, or 0 during one.
    overlap: float  # The time for which it has gone on under a louder place's words.
    best_evidence: float  # Its highest evidence during that overlap.
    has_broken_in: bool  # Whether the louder place had been talking for some time when this one began.
    takes_turns: bool  # Whether it has kept silent for a louder place, and not overlapped it for long since.
    alone_for: int  # The time for which it has been a bystander with no talker speaking.
    is_bystander: bool


@record
class Source:
    sums: Covariance  # The SCM: the sum of the frames' directions, each by the probability that it is this source's.
    shape: Covariance  # The cACG's matrix, with a mean diagonal of 1.
    inverse: Covariance  # This and the determinant are the shape's.
    inverse_determinant: Floats = floats(BINS)
    is_stale: bool  # Whether the sums have changed since the shape was set.
    # The rest is only for places.
    number: int  # Places count from 1, in order of birth. 0 marks a free slot.
    turn_number: int  # The number under which its present turn goes out. A new place may go on with another's turn.
    frames: float  # All the speech that it has learned from.
    recent_weight: float  # Its mixture weight over the last few frames of speech.
    evidence: float  # A leaky CUSUM of its gain, in nats. It is high while the place speaks.
    silence: int  # Hops since it last spoke.
    faint_silence: int  # The same, but counting speech whose evidence is far under another place's.
    level: float  # The mean log power of its speech.
    level_frames: float  # The frames that this mean rests on.
    conduct: Conduct


@record
class Sources:
    each: list[Source] = field(Source, SOURCES)
    births: int  # The number of places there have ever been.
    noise_frames: Floats = floats(BINS)  # The frames that the noise's SCM rests on.
    level: Floats = floats(BINS)  # The running mean of the log power.
    speech_frames: float  # All the speech that has been heard, from any place.
    novelty: float  # A CUSUM of the newcomer's gain, in nats: the evidence for a new place.
    novel_frames: float  # The speech that has been heard since the novelty was 0.
    motion: Motion
    seeks_bystander: bool  # While the focus looks for a voice under the talker's, weaker evidence is accepted.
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


@inline
def count_places(sources: Sources) -> int:
    count = 0
    for k in range(FIRST_PLACE, SOURCES):
        if sources.each[k].number:
            count += 1
    return count


@kernel
def refresh(source: Source, is_noise: bool, microphones: int) -> None:
    """Set the cACG from the sums, with their mean over the neighbouring bins as a prior."""
    shape = source.shape
    prior_frames = _NOISE_PRIOR_FRAMES if is_noise else _PRIOR_FRAMES
    covariance.smooth(source.sums, shape, microphones)
    covariance.add_to_diagonal(shape, 0, _ISOTROPIC_FRAMES, microphones)
    scale = microphones / (trace(source.sums, microphones) + prior_frames)
    covariance.accumulate(shape, scale * prior_frames / trace(shape, microphones), source.sums, scale, microphones)
    covariance.add_to_diagonal(shape, _LOADING, _LOADING, microphones)
    covariance.invert(shape, source.inverse, source.inverse_determinant, microphones)
    source.is_stale = False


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


@inline
def _known_to_both(a: Source, b: Source, band: Floats, microphones: int) -> Vector:
    """A weight for each bin, which is near 1 within the `band` where both sources have heard several frames."""
    a_frames = trace(a.sums, microphones)
    b_frames = trace(b.sums, microphones)
    return load(band) * a_frames / (a_frames + _KNOWN_FRAMES) * b_frames / (b_frames + _KNOWN_FRAMES) + 1e-9


@inline
def _directional_product(a: Source, b: Source, weights: Vector, microphones: int) -> float:
    """The inner product of two shapes, each less its mean diagonal."""
    mean_part = trace(a.shape, microphones) * trace(b.shape, microphones) / microphones
    return float(total(weights * (trace_of_product(a.shape, b.shape, microphones) - mean_part)))

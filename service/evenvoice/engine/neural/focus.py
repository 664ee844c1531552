"""`focus="near"`: keep the talker, and remove the voices that are clearly farther or weaker.

The focus network compares each frame with the profiles of the talker and of the others. It gives a mask, and the
probability that whoever speaks is the talker. That probability scales the speech presence, so the mean, the warp and
the level learn from the talker alone, and it says which profile learns from the frame. Noise is left to other stages.
"""

import math
from functools import cache

import numpy as np

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, exp, ramp, sigmoid
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, floats, layout
from evenvoice.engine.compiled.simd import Vector, load, maximum, segment, store, store_row, total
from evenvoice.engine.estimate import POINTS, Estimates
from evenvoice.engine.neural import evidence, focus_network, network, points, profiles
from evenvoice.engine.neural.evidence import scaled, show
from evenvoice.engine.neural.focus_network import OWN_FACTS
from evenvoice.engine.neural.profiles import OTHERS, SURE, TALKER
from evenvoice.engine.noise.corrector import RING
from evenvoice.engine.spectrum import analyser, mel
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.presets import Hertz, Preset

PITCH_BINS = 12  # The pitch is shown to the network as a bump among these.
SHORTEST_PERIOD = 0.2  # Hops, at the first of those bins.
PITCH_SPAN = math.log(8)  # Three octaves, to the last.
ZONES = 4  # Equal parts of the points, whose textures are described apart: to 1, 2, 4 and 8 kHz.
_ZONE = POINTS // ZONES
_LARGEST_CHANGE = 6.0  # Nepers, of a point between two runs.
AHEAD = (0, 1, 2, 4)  # The frames that the network sees, counted from the first one that it answers for.
_LOWEST_PITCH: Hertz = 200  # Below this, pre-emphasis is not undone, so that rumble counts for little in a level.
_MASK_RANGE = (0.03, 0.9)  # A sigmoid reaches neither 0 nor 1, so this much of it is stretched to reach both.
_LEAST_MASK = 0.08  # In amplitude. Under the talker's words a little is left in, which hides the mask's errors.
_BYSTANDER_RANGE = (0.3, 0.7)  # The mask comes in between these probabilities that a bystander is present.
_TALKER_RANGE = (0.03, 0.2)  # The whole frame is let in between these probabilities that the talker speaks.
_KINSHIP_RANGE = (0.6, 0.7)  # Between these cosines of their voiceprints, the others come to be taken for the talker.
_OVERLAP_RANGE = (0.45, 0.7)  # Of `learned.overlap`. A voice that sounds beside the talker's cannot be the talker's.
_WEAKER_RANGE = (0.1, 0.7)  # Nepers by which the others' profile must lie under the talker's.
# Of those nepers plus the voices' difference. One far voice, split in two, stays under it.
_DISTINCT_RANGE = (2.1, 2.4)
_VOICE_NEPERS = 6.0  # What voiceprints with a cosine of 0 count for in that.
_HEARD_RANGE = (0.5, 5.0)  # Between these weights of the others' profile, there comes to be someone to remove.
_LEAST_GAIN = 1e-3  # In amplitude. A voice that is only turned down is still written down.

TABLES = layout(
    evidence=evidence.TABLES, network=focus_network.NETWORK, analysis=analyser.ANALYSIS, level_weights=floats(POINTS)
)
STREAM = layout(
    evidence=evidence.EVIDENCE,
    work=focus_network.WORK,
    textures=floats(3, POINTS),
    talker=floats(),  # The probability that the talker speaks.
    depth=floats(),  # How far the mask counts.
    levels=floats(len(AHEAD)),
    power=floats(BINS),
    energies=floats(BANDS),
)


def level_weights(preset: Preset) -> Floats:
    """(POINTS,) weights under which the mean of a spectrum is in proportion to its power before pre-emphasis."""
    hertz = np.maximum(mel.bin_frequencies(preset), _LOWEST_PITCH)
    weights = np.bincount(points.axis_of(preset).point, 1 / mel.emphasis(preset, hertz), POINTS)
    return np.asarray(weights / weights.sum(), np.float32)


@cache
def tables_of(preset: Preset) -> Record:
    tables = allocate(TABLES)
    tables["evidence"], tables.level_weights = evidence.tables_of(preset), level_weights(preset)
    focus_network.prepare(tables.network, network.shipped("focus"))
    analyser.prepare(tables.analysis, preset)
    return tables


@inline
def _level(tables: Record, spectrum: Vector) -> float:
    return math.log(total(load(tables.level_weights) * exp(spectrum)))


@inline
def _spectrum(stream: Record, ahead: int) -> Vector:
    return load(stream.evidence.spectra, (stream.evidence.frames - 1 + ahead) % RING)


@inline
def _cosine(a: Vector, b: Vector) -> float:
    return float(total(a * b) / (max(math.sqrt(total(a * a)), 1e-3) * max(math.sqrt(total(b * b)), 1e-3)))


@inline
def _describe_frame(tables: Record, stream: Record, estimate: Record, noise_level: float) -> None:
    """The inputs that do not depend on the profiles. Here and below, offsets and factors bring each to about 0 ± 1."""
    for n, ahead in enumerate(AHEAD):
        stream.levels[n] = _level(tables, _spectrum(stream, ahead))
    facts, level = stream.work.own_facts, stream.levels[2]
    store(stream.work.shape, evidence.scaled_curve(tables.evidence.axis, _spectrum(stream, AHEAD[2]) - level + 2))
    facts[0], facts[1] = 2 * estimate.talk - 1, 2 * estimate.voice - 1
    facts[2], facts[3] = 8 * estimate.voicing, scaled(level - noise_level)
    place = (PITCH_BINS - 1) * math.log(max(estimate.period / SHORTEST_PERIOD, 1.0)) / PITCH_SPAN
    for n in range(PITCH_BINS):
        facts[OWN_FACTS - PITCH_BINS + n] = facts[2] * max(1 - abs(place - n), 0.0)


@inline
def _describe_texture(axis: Record, stream: Record, estimate: Record) -> None:
    """Reverberation draws the corrector's gain down, and keeps a spectrum from falling, rising or changing quickly."""
    now, curves, out = _spectrum(stream, 0), stream.textures, stream.work.textures
    store_row(curves, 0, load(axis.present) * exp(0.5 * now))
    store_row(curves, 1, evidence.spread(axis, stream.evidence, load(estimate.tuned_gain)))
    store_row(
        curves, 2, load(axis.present) * clip(_spectrum(stream, AHEAD[2]) - now, -_LARGEST_CHANGE, _LARGEST_CHANGE)
    )
    for zone in range(ZONES):
        magnitudes = segment(curves, zone * _ZONE, _ZONE)
        gain, change = segment(curves, POINTS + zone * _ZONE, _ZONE), segment(curves, 2 * POINTS + zone * _ZONE, _ZONE)
        shares, scatter = magnitudes * (1 / (total(magnitudes) + 1e-6)), change - total(change) / _ZONE
        out[zone] = total(shares * gain)
        out[ZONES + zone] = 2 * total(shares * maximum(0 - change, 0))
        out[2 * ZONES + zone] = total(shares * maximum(change, 0))
        out[3 * ZONES + zone] = 2 * math.sqrt(total(scatter * scatter) / _ZONE) - 2


@inline
def _compare_spectra(tables: Record, learned: Record, stream: Record, estimate: Record, noise: Vector) -> None:
    axis, seen, heard, guess = tables.axis, stream.evidence, _spectrum(stream, 0), noise + profiles.FIRST_LEVEL
    talker = guess + min(learned.weight[TALKER], 1.0) * (load(learned.spectrum, TALKER) - guess)
    evidence.describe_frame(tables, seen, estimate, heard, noise)
    for n, ahead in enumerate(AHEAD):
        show(axis, seen, 1 + n, _spectrum(stream, ahead) - talker + 2)
    show(axis, seen, 6, profiles.confidence(learned, OTHERS) * (load(learned.spectrum, OTHERS) - talker))


@inline
def _compare_voices(learned: Record, stream: Record, talker_level: float, noise_level: float) -> None:
    facts, own, voiceprint = stream.work.facts, stream.work.own_facts, load(stream.work.voiceprint)
    of_talker, of_others = profiles.confidence(learned, TALKER), profiles.confidence(learned, OTHERS)
    talker, others = load(learned.voiceprint, TALKER), load(learned.voiceprint, OTHERS)
    facts[0], facts[1], facts[2], facts[3] = own[0], own[1], 2 * of_talker - 1, 2 * of_others - 1
    facts[4], facts[5] = 2 * of_talker * of_others * _cosine(talker, others), of_talker * learned.drr[TALKER]
    facts[6], facts[7] = 2 * of_talker * _cosine(voiceprint, talker), 2 * of_others * _cosine(voiceprint, others)
    for n, level in enumerate(stream.levels):
        facts[8 + n] = scaled(level - talker_level + 2)
    facts[12] = scaled(talker_level - noise_level - 5)
    facts[13] = scaled(2 * of_others * (learned.level[OTHERS] - talker_level))
    facts[14] = scaled(of_others * (stream.levels[2] - learned.level[OTHERS]))
    facts[15] = 3 * of_talker * (stream.work.drr - learned.drr[TALKER])
    facts[16] = 3 * of_others * (learned.drr[OTHERS] - learned.drr[TALKER])
    facts[17] = 2 * learned.bystander
    for n in range(2, OWN_FACTS):
        facts[16 + n] = own[n]
    for n in range(evidence.FACTS):
        stream.evidence.facts[n] = facts[n]


@inline
def _run_network(tables: Record, learned: Record, stream: Record, estimate: Record) -> None:
    """Answer for this frame and the next, and let the profiles learn from the answer."""
    axis, weights, work = tables.evidence.axis, tables.network, stream.work
    noise = evidence.noise_spectrum(axis, stream.evidence, estimate)
    noise_level = _level(tables, noise)
    talker_level = profiles.level_or(learned, TALKER, noise_level + profiles.FIRST_LEVEL)
    _describe_frame(tables, stream, estimate, noise_level)
    _describe_texture(axis, stream, estimate)
    focus_network.identify(weights, work)
    _compare_spectra(tables.evidence, learned, stream, estimate, noise)
    _compare_voices(learned, stream, talker_level, noise_level)
    network.encode(weights.slices, work.slices, work.memories, stream.evidence)
    focus_network.decide(weights, work)
    network.decode(weights.slices, work.slices)

    frame = _spectrum(stream, 0), load(work.voiceprint), stream.levels[0], work.drr
    others = estimate.voice * ramp(1 - work.talker, SURE)
    profiles.add(learned, TALKER, estimate.voice * ramp(work.talker, SURE), talker_level, frame)
    profiles.add(learned, OTHERS, others, profiles.level_or(learned, OTHERS, stream.levels[0]), frame)
    learned.bystander += profiles.BYSTANDER_RATE * estimate.voice * (work.bystander - learned.bystander)
    profiles.fade(learned, others)


@inline
def _weigh_verdicts(learned: Record, stream: Record, voice: float) -> None:
    """Remove nothing until another voice has been heard alone, nor while that voice is as loud or is the talker's own.

    The network judges a fraction of a second. The profiles rest on seconds, so they can tell when it has dropped
    someone who stepped up, a talker who turned away, or a far talker's weaker words.
    """
    learned.overlap += (
        profiles.BYSTANDER_RATE * voice * ramp(stream.work.talker, SURE) * (stream.work.bystander - learned.overlap)
    )
    kinship = _cosine(load(learned.voiceprint, TALKER), load(learned.voiceprint, OTHERS))
    same_voice = ramp(kinship, _KINSHIP_RANGE) * (1 - ramp(learned.overlap, _OVERLAP_RANGE))
    gap = learned.level[TALKER] - learned.level[OTHERS]
    distinct = ramp(gap, _WEAKER_RANGE) * ramp(gap + _VOICE_NEPERS * (1 - kinship), _DISTINCT_RANGE)
    stranger = ramp(learned.weight[OTHERS], _HEARD_RANGE) * distinct * (1 - same_voice)
    stream.talker = 1 - stranger * (1 - stream.work.talker)
    stream.depth = stranger * ramp(stream.work.bystander, _BYSTANDER_RANGE)


@inline
def _gains(stream: Record, turn: int) -> Vector:
    """With no bystander these are exactly 1, so a lone talker sounds as with `focus="all"`."""
    logits = load(stream.work.slices.logits, turn)
    mask = clip((sigmoid(logits) - _MASK_RANGE[0]) * (1 / (_MASK_RANGE[1] - _MASK_RANGE[0])), _LEAST_MASK, 1)
    return maximum(ramp(stream.talker, _TALKER_RANGE) * (1 - stream.depth * (1 - mask)), _LEAST_GAIN)


@kernel
def keep_talker(tables: Record, learned: Record, stream: Record, queue: Estimates, at: int, ahead: int) -> bool:
    """Mask the frame `queue[at]`, which `ahead` more follow in that ring, and correct its speech presence.

    Returns whether a bystander has just been found. What was learned of the speaker until now may be theirs.
    """
    unheard = learned.weight[OTHERS] < _HEARD_RANGE[1]
    axis, estimate, turn = tables.evidence.axis, queue[at], stream.evidence.frames % network.STRIDE
    for step in evidence.advance(stream.evidence):
        evidence.take_spectrum(axis, stream.evidence, queue[(at + min(step, ahead)) % RING].power, step)
    if turn == 0:
        _run_network(tables, learned, stream, estimate)
        _weigh_verdicts(learned, stream, estimate.voice)
    store(estimate.fine_gain, _gains(stream, turn))
    masked = points.masked_log_mel(tables.analysis, axis, estimate, stream.power, stream.energies)
    store(estimate.focus_gain, masked - load(estimate.log_mel))
    store(estimate.clean, load(estimate.clean) + load(estimate.focus_gain))
    estimate.talk *= min(stream.talker / SURE[1], 1.0)
    estimate.voice *= ramp(stream.talker, SURE)
    return bool(unheard and learned.weight[OTHERS] >= _HEARD_RANGE[1])

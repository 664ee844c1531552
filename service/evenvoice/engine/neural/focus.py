"""`focus="near"`: keep the talker, and remove the voices that are clearly farther or weaker.

The focus network compares each frame with the profiles of the talker and of the others. It gives a mask, and the
probability that whoever speaks is the talker. That probability scales the speech presence, so the mean, the warp and
the level learn from the talker alone, and it says which profile learns from the frame. Noise is left to other stages.
"""

import math
from functools import cache

from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, exp, sigmoid
from evenvoice.engine.compiled.records import BANDS, Record, allocate, floats, layout
from evenvoice.engine.compiled.simd import Vector, load, store, total
from evenvoice.engine.estimate import Estimates
from evenvoice.engine.neural import evidence, focus_network, network, points, profiles
from evenvoice.engine.neural.evidence import scaled, show
from evenvoice.engine.neural.focus_network import OWN_FACTS
from evenvoice.engine.neural.profiles import OTHERS, TALKER
from evenvoice.engine.noise.corrector import RING
from evenvoice.engine.spectrum import analyser
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.presets import Preset

PITCH_BINS = 12  # The pitch is shown to the network as a bump among these.
SHORTEST_PERIOD = 0.2  # Hops, at the first of those bins.
PITCH_SPAN = math.log(8)  # Three octaves, to the last.
AHEAD = (0, 1, 2, 4)  # The frames that the network sees, counted from the first one that it answers for.
MASK_RANGE = (0.03, 0.9)  # A sigmoid reaches neither 0 nor 1, so this much of it is stretched to reach both.
_LEAST_GAIN = 1e-3  # In amplitude. A voice that is only turned down is still written down.

TABLES = layout(evidence=evidence.TABLES, network=focus_network.NETWORK, analysis=analyser.ANALYSIS)
STREAM = layout(
    evidence=evidence.EVIDENCE,
    work=focus_network.WORK,
    levels=floats(len(AHEAD)),
    power=floats(BINS),
    energies=floats(BANDS),
)


@cache
def tables_of(preset: Preset) -> Record:
    tables = allocate(TABLES)
    tables["evidence"] = evidence.tables_of(preset)
    focus_network.prepare(tables.network, network.shipped("focus"))
    analyser.prepare(tables.analysis, preset)
    return tables


@inline
def _level(axis: Record, spectrum: Vector) -> float:
    """In nepers, of the mean magnitude. The mean power would follow one strong harmonic."""
    return 2 * math.log(total(load(axis.present) * exp(0.5 * spectrum)) / total(load(axis.present)))


@inline
def _spectrum(stream: Record, ahead: int) -> Vector:
    return load(stream.evidence.spectra, (stream.evidence.frames - 1 + ahead) % RING)


@inline
def _cosine(a: Vector, b: Vector) -> float:
    return float(total(a * b) / (max(math.sqrt(total(a * a)), 1e-3) * max(math.sqrt(total(b * b)), 1e-3)))


@inline
def _describe_frame(axis: Record, stream: Record, estimate: Record, noise_level: float) -> None:
    """The inputs that do not depend on the profiles. Here and below, offsets and factors bring each to about 0 ± 1."""
    for n, ahead in enumerate(AHEAD):
        stream.levels[n] = _level(axis, _spectrum(stream, ahead))
    facts, level = stream.work.own_facts, stream.levels[2]
    store(stream.work.shape, evidence.scaled_curve(axis, _spectrum(stream, AHEAD[2]) - level + 2))
    facts[0], facts[1] = 2 * estimate.talk - 1, 2 * estimate.voice - 1
    facts[2], facts[3] = 8 * estimate.voicing, scaled(level - noise_level)
    place = (PITCH_BINS - 1) * math.log(max(estimate.period / SHORTEST_PERIOD, 1.0)) / PITCH_SPAN
    for n in range(PITCH_BINS):
        facts[OWN_FACTS - PITCH_BINS + n] = facts[2] * max(1 - abs(place - n), 0.0)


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
    facts[4], facts[5] = 2 * of_talker * of_others * _cosine(talker, others), min(learned.weight[TALKER], 1.0)
    facts[6], facts[7] = 2 * of_talker * _cosine(voiceprint, talker), 2 * of_others * _cosine(voiceprint, others)
    for n, level in enumerate(stream.levels):
        facts[8 + n] = scaled(level - talker_level + 2)
        facts[14 + n] = scaled(of_others * (level - learned.level[OTHERS]))
    facts[12] = scaled(talker_level - noise_level - 5)
    facts[13] = scaled(2 * of_others * (learned.level[OTHERS] - talker_level))
    for n in range(2, OWN_FACTS):
        facts[16 + n] = own[n]
    for n in range(evidence.FACTS):
        stream.evidence.facts[n] = facts[n]


@inline
def _run_network(tables: Record, learned: Record, stream: Record, estimate: Record) -> None:
    """Answer for this frame and the next, and let the profiles learn from the answer."""
    axis, weights, work = tables.evidence.axis, tables.network, stream.work
    noise = evidence.noise_spectrum(axis, stream.evidence, estimate)
    noise_level = _level(axis, noise)
    talker_level = profiles.level_or(learned, TALKER, noise_level + profiles.FIRST_LEVEL)
    _describe_frame(axis, stream, estimate, noise_level)
    focus_network.take_voiceprint(weights, work)
    _compare_spectra(tables.evidence, learned, stream, estimate, noise)
    _compare_voices(learned, stream, talker_level, noise_level)
    network.encode(weights.slices, work.slices, work.memories, stream.evidence)
    focus_network.decide(weights, work)
    network.decode(weights.slices, work.slices)

    spectrum, voiceprint, level = _spectrum(stream, 0), load(work.voiceprint), stream.levels[0]
    talker, others = (
        estimate.voice * profiles.certainty(work.talker),
        estimate.voice * profiles.certainty(1 - work.talker),
    )
    profiles.add(learned, TALKER, talker, talker_level, spectrum, voiceprint, level)
    profiles.add(learned, OTHERS, others, profiles.level_or(learned, OTHERS, level), spectrum, voiceprint, level)
    profiles.fade(learned, others)


@kernel
def keep_talker(tables: Record, learned: Record, stream: Record, queue: Estimates, at: int, ahead: int) -> None:
    """Mask the frame `queue[at]`, which `ahead` more follow in that ring, and correct its speech presence."""
    axis, estimate, turn = tables.evidence.axis, queue[at], stream.evidence.frames % network.STRIDE
    for step in evidence.advance(stream.evidence):
        evidence.take_spectrum(axis, stream.evidence, queue[(at + min(step, ahead)) % RING].power, step)
    if turn == 0:
        _run_network(tables, learned, stream, estimate)
    mask = (sigmoid(load(stream.work.slices.logits, turn)) - MASK_RANGE[0]) * (1 / (MASK_RANGE[1] - MASK_RANGE[0]))
    store(estimate.fine_gain, clip(mask, _LEAST_GAIN, 1))
    masked = points.masked_log_mel(tables.analysis, axis, estimate, stream.power, stream.energies)
    store(estimate.focus_gain, masked - load(estimate.log_mel))
    store(estimate.clean, load(estimate.clean) + load(estimate.focus_gain))
    estimate.talk *= min(stream.work.talker / profiles.SURE[1], 1.0)
    estimate.voice *= profiles.certainty(stream.work.talker)

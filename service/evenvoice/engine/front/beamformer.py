"""An MVDR beamformer that needs no geometry. A mask says which bins hold the talker, and which only noise.

The steering vector is found by covariance whitening (Markovich-Golan and Gannot, 2015): it is the speech covariance
times the leading generalized eigenvector of the two covariances, of which each hop takes one power iteration.
Both hold frames relative to the recent level, so that a loud stretch does not outweigh the quiet ones after it, and
both remember a few seconds. When the beam is heard to weaken the speech, the talker has moved, or another has begun,
and the speech covariance is forgotten sooner.
"""

import numpy as np

from evenvoice.config import MOST_MICROPHONES
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.maths import clip, exp, log
from evenvoice.engine.compiled.records import Floats, field, floats, record, reserve, scratch, shaped
from evenvoice.engine.compiled.simd import load, maximum, minimum, segment, store, store_segment, total
from evenvoice.engine.compiled.stages import Binding, stage
from evenvoice.engine.front import hermitian
from evenvoice.engine.front.frame import Frame, Mask, Stage
from evenvoice.engine.front.hermitian import RUNS, Entry, get, place, put
from evenvoice.engine.front.spectra import (
    RUN,
    TINY,
    Complex,
    Spectrum,
    plus,
    power,
    run_of,
    scaled,
    store_run,
    times,
    times_conjugate,
)
from evenvoice.engine.spectrum import fine_bands
from evenvoice.engine.spectrum.fft import BINS, SPECTRUM
from evenvoice.presets import PRESETS

MASK_LAG = 4  # Hops by which a frame's mask follows it.
_RING = MASK_LAG + 1
_NOISE_KEPT = 0.994  # Of the frames that the noise covariance rests on, in a hop: a memory of 2.7 s.
_LEAST_NOISE_FRAMES = 10.0  # So many are kept through unbroken speech, or that would take the noise's place.
_SPEECH_FRAMES = 250.0  # The speech covariance's memory, in frames of speech: 4 s.
_LEVEL_RATE = 0.03  # At which a bin's level follows its log power, in a hop.
_SPEECH_RANGE = 30.0  # A bin of speech counts by its power up to this much over the level, or 15 dB,
_NOISE_RANGE = 3.0  # and one of noise up to 5 dB.
_TRUSTED_FRAMES = 10.0  # With this much speech, the output is half the beam and half the first microphone.
_LOADING = 2e-4  # Of the noise covariance's diagonal.
_LEAST_LOADING = 1e-7  # Beside a diagonal of about 0.05.
# A bin counts as speech by its share of speech to this power, and as noise by the rest of its power to the next.
# Speech that gets into the noise covariance is cancelled, so only a bin that is almost wholly noise may count as it.
_SPEECH_EXPONENT = 8.0
_NOISE_EXPONENT = 300.0
_FOCUS_EXPONENTS = (0.5, 0.25)  # The same two for the focus's mask, which is less sure.
_LEAST_NOISE = 1e-3  # What any bin counts for.
_EVIDENCE_BINS = 20.0  # A frame with this many bins of speech is half believed about the beam's gain.
_GAIN_RATES = (0.4, 0.02)  # At which the recent and the usual gain follow a frame's.
_LEAST_GAIN = -3.0  # Nepers, of one bin.
_GAIN_MARGIN = 0.15  # Nepers by which the recent gain may fall short of the usual one.
_FORGETTING = 0.25  # Of the speech covariance in a frame, for each neper more.
_NOISE_FORGETTING = 0.2  # The same of the noise covariance, since it may be the microphones that have changed.
_MOST_ENTRIES = hermitian.entries(MOST_MICROPHONES)


@record
class Learned:
    speech: Floats = field(Entry, RUNS * _MOST_ENTRIES)  # The two covariances, each shaped (runs, entries).
    noise: Floats = field(Entry, RUNS * _MOST_ENTRIES)
    eigenvectors: Floats = field(Entry, RUNS * MOST_MICROPHONES)
    speech_frames: float
    noise_frames: Floats = floats(BINS)
    recent_gain: float  # Nepers by which the beam has changed the speech, in the last few frames and in the long run.
    usual_gain: float
    level: Floats = floats(BINS)  # The running mean of the log power.


@record
class _Memory:
    hop: int = field(np.int64)
    past: Floats = field(Spectrum, _RING * (MOST_MICROPHONES + 1))  # Each frame's microphones, and then its beam.
    work: Floats = field(Entry, hermitian.entries(MOST_MICROPHONES + 1) + MOST_MICROPHONES)


@stage(Frame)
def steer(axis: fine_bands.Axis, memory: _Memory, learned: Learned, frame: Frame) -> None:
    """The first spectrum becomes the beam, as the first microphone would hear its talker."""
    microphones, entries = frame.microphones, hermitian.entries(frame.microphones)
    speech, noise = shaped(learned.speech, RUNS, entries), shaped(learned.noise, RUNS, entries)
    eigenvectors, past = shaped(learned.eigenvectors, RUNS, microphones), shaped(memory.past, _RING, microphones + 1)
    if frame.guided:
        _learn(axis, learned, speech, noise, past[(memory.hop - MASK_LAG) % _RING], frame.mask)
    trust, kept = learned.speech_frames / (learned.speech_frames + _TRUSTED_FRAMES), past[memory.hop % _RING]
    for run in range(RUNS):
        at, weights = run * RUN, _mvdr(speech[run], noise[run], eigenvectors[run], memory.work[:])
        beam = scaled(run_of(frame.spectra[0], at), 1 - trust)
        for m in range(microphones):
            store_run(kept[m], at, run_of(frame.spectra[m], at))
            beam = plus(beam, scaled(times(get(weights[m]), run_of(frame.spectra[m], at)), trust))
        store_run(frame.spectra[0], at, beam)
        store_run(kept[microphones], at, beam)
    memory.hop += 1


def beamformer() -> Stage[Learned]:
    return Stage(Binding(steer, fine_bands.axis_of(PRESETS["sphinx"]), reserve(_Memory)), reserve(Learned))


@kernel
def _learn(axis: fine_bands.Axis, learned: Learned, speech: Floats, noise: Floats, frame: Floats, mask: Mask) -> None:
    """`frame` holds each microphone's spectrum, and then the beam's. A bin counts only if it is surely one or other."""
    microphones, of_speech, of_noise = len(frame) - 1, scratch(SPECTRUM).bins, scratch(SPECTRUM).bins
    share, focus = mask.talking * load(mask.speech) + 1e-9, log(load(mask.focus))
    fine_bands.to_bins(axis, exp(_SPEECH_EXPONENT * log(share) + _FOCUS_EXPONENTS[0] * focus), of_speech)
    rest = maximum(1 - share * share * exp(_FOCUS_EXPONENTS[1] * focus), 1e-9)
    fine_bands.to_bins(axis, exp(_NOISE_EXPONENT * log(rest)) + _LEAST_NOISE, of_noise)
    shortfall = _shortfall(learned, frame[0], frame[-1], of_speech)
    forgetting = mask.talking / _SPEECH_FRAMES + _FORGETTING * shortfall
    noise_kept = _NOISE_KEPT * (1 - _NOISE_FORGETTING * shortfall)
    learned.speech_frames = min(learned.speech_frames + mask.talking, 1e4)
    for run in range(RUNS):
        at, heard = run * RUN, TINY + 0 * segment(of_speech, 0, RUN)
        for m in range(microphones):
            heard += power(run_of(frame[m], at))
        level = segment(learned.level, at, RUN)
        store_segment(learned.level, at, level + _LEVEL_RATE * (log(heard) - level))
        frames = segment(learned.noise_frames, at, RUN)
        frames = maximum(noise_kept * frames, minimum(frames, _LEAST_NOISE_FRAMES)) + segment(of_noise, at, RUN)
        store_segment(learned.noise_frames, at, frames)
        to_speech = segment(of_speech, at, RUN) / (heard + _SPEECH_RANGE * exp(level))
        to_noise = segment(of_noise, at, RUN) / frames
        new_noise = to_noise / (heard + _NOISE_RANGE * exp(level))
        for i in range(microphones):
            for j in range(i + 1):
                z, n = times_conjugate(run_of(frame[i], at), run_of(frame[j], at)), place(i, j)
                put(noise[run, n], _dithered(plus(scaled(get(noise[run, n]), 1 - to_noise), scaled(z, new_noise))))
                put(speech[run, n], _dithered(plus(scaled(get(speech[run, n]), 1 - forgetting), scaled(z, to_speech))))


@inline
def _shortfall(learned: Learned, heard: Spectrum, beam: Spectrum, of_speech: Floats) -> float:
    """Nepers by which the beam now weakens the speech more than it usually does."""
    gain = weight = 0 * segment(of_speech, 0, RUN)
    for at in range(0, BINS, RUN):
        change = log((power(run_of(beam, at)) + TINY) / (power(run_of(heard, at)) + TINY))
        gain += segment(of_speech, at, RUN) * clip(change, _LEAST_GAIN, 0)
        weight += segment(of_speech, at, RUN)
    evidence, now = total(weight) / (total(weight) + _EVIDENCE_BINS), total(gain) / (total(weight) + 1e-9)
    learned.recent_gain += _GAIN_RATES[0] * evidence * (now - learned.recent_gain)
    learned.usual_gain += _GAIN_RATES[1] * evidence * (now - learned.usual_gain)
    return float(evidence * max(learned.usual_gain - learned.recent_gain - _GAIN_MARGIN, 0.0))


@inline
def _dithered(z: Complex) -> Complex:
    return z[0] + hermitian.DITHER, z[1] + hermitian.DITHER


@inline
def _normalize(vector: Floats) -> None:
    """To a largest part of 1, which keeps every product within a float32's range."""
    size = 1e-30 + 0 * load(vector[0].real)
    for each in vector:
        real, imag = get(each)
        size = maximum(size, maximum(maximum(real, 0 - real), maximum(imag, 0 - imag)))
    for each in vector:
        put(each, scaled(get(each), 1 / size))


@kernel
def _mvdr(speech: Floats, noise: Floats, eigenvector: Floats, work: Floats) -> Floats:
    """The weights, which lie in `work`. They and the `eigenvector` are rows, and so conjugated."""
    microphones = len(eigenvector)
    steering, weights = work[-microphones:], work[place(microphones, 0) :][:microphones]
    store(eigenvector[0].real, load(eigenvector[0].real) + 1e-3)  # So that it starts, and is never stuck.
    for i in range(microphones):
        z = scaled(get(eigenvector[0]), 0)
        for j in range(microphones):
            entry = get(speech[place(max(i, j), min(i, j))])
            z = plus(z, times(get(eigenvector[j]), entry) if j > i else times_conjugate(get(eigenvector[j]), entry))
        put(steering[i], z)
    store(steering[0].real, load(steering[0].real) + 1e-20)
    _normalize(steering)
    for n in range(len(noise)):
        put(work[n], get(noise[n]))
    for m in range(microphones):
        store(work[place(m, m)].real, (1 + _LOADING) * load(work[place(m, m)].real) + _LEAST_LOADING)
        put(weights[m], get(steering[m]))
    hermitian.solve(work, microphones, microphones + 1)
    _normalize(weights)
    response = 1e-9 + 0 * load(steering[0].real)
    for m in range(microphones):
        put(eigenvector[m], get(weights[m]))
        response += times_conjugate(get(weights[m]), get(steering[m]))[0]
    for m in range(microphones):
        put(weights[m], scaled(times_conjugate(get(weights[m]), get(steering[0])), 1 / response))
    return weights

"""The work on each frame, in order, as one compiled call.

    listen -> (wait LOOK_AHEAD frames) -> remove the noise -> choose the warp -> warp -> write

The signal packages hold the formulas. This module only hands one's results to the next.
"""

from typing import Any, get_args

import numpy as np

from evenvoice.config import Config, NoiseMethod
from evenvoice.engine import listening
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.maths import clip, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, floats, integers, layout
from evenvoice.engine.compiled.simd import load, store, store_row
from evenvoice.engine.noise import cepstral, corrector, mean, restoration, snr, tracker, vts
from evenvoice.engine.noise.corrector import LOOK_AHEAD
from evenvoice.engine.outputs import scale_cepstrum
from evenvoice.engine.spectrum import fft
from evenvoice.engine.warp import apply, canonical, local, selection

_GAIN_RANGE = (-6.0, 3.0)
"""Nepers. A little noise left under the speech hides the gain's errors, and a band is never raised far."""
_MOST_AUDIO_GAIN = 6.0
"""For noise and warp together, as they are applied to the signal."""
_NEW_SPEAKER_FRAMES = 150.0
"""The weight that the old mean keeps when the speaker changes."""

_VTS, _VTS0, _VTS1, _CEPSTRAL, _NONE = (
    get_args(NoiseMethod).index(name) for name in ("vts", "vts0", "vts1", "vts-cepstral", "none")
)
_UNWARPED, _FIXED, _AUTO, _LOCAL = range(4)
_RING = LOOK_AHEAD + 1

LEARNED = layout(
    noise=tracker.LEARNED,
    corrector=layout(memory=floats(corrector.WIDTH)),
    mean=mean.LEARNED,
    warp=selection.LEARNED,
    snr=snr.LEARNED,
    scale_cepstrum=scale_cepstrum.LEARNED,
)
"""What outlives an utterance, and so what a saved state holds."""
_SETTINGS = layout(
    noise=integers(), warp=integers(), factor=floats(), cmn=integers(), mfcc=integers(), headroom=integers()
)
_WAITING = layout(
    log_mel=floats(_RING, BANDS),
    gain=floats(_RING, BANDS),
    power=floats(_RING, fft.BINS),
    voicing=floats(_RING),
    period=floats(_RING),
    silent=integers(_RING),
    oldest=integers(),
    count=integers(),
)
STREAM = layout(
    settings=_SETTINGS,
    learned=LEARNED,
    listener=listening.LISTENER,
    waiting=_WAITING,
    gain=floats(BANDS),
    clean=floats(BANDS),
    usual=floats(BANDS),
    power=floats(fft.BINS),
    row=floats(BANDS),
    speech=floats(),
    snr_db=floats(),
    subject=apply.SUBJECT,
    scoring=canonical.SCORING,
    selector=selection.SELECTOR,
    local=local.FILTER,
    cepstral=cepstral.NOISY,
)


def new_stream(config: Config) -> Record:
    stream = allocate(STREAM)
    settings = stream.settings
    settings.noise = get_args(NoiseMethod).index(config.noise)
    if config.warp == "none" or config.features == "scale-cepstrum":  # Those features are built to need no warp.
        settings.warp, settings.factor = _UNWARPED, 1
    elif isinstance(config.warp, str):
        settings.warp = _AUTO if config.warp == "auto" else _LOCAL
    else:
        settings.warp, settings.factor = _FIXED, config.warp
    settings.cmn, settings.mfcc = config.cmn, config.features == "mfcc"
    settings.headroom = config.cmn and config.noise == "vts" and config.features != "scale-cepstrum"
    return stream


@kernel
def _admit(tables: Record, stream: Record, samples: Floats) -> None:
    """Listen to a frame, take VTS's gain for it, and put it in the queue."""
    listener, noise, method, waiting = stream.listener, stream.learned.noise, stream.settings.noise, stream.waiting
    listening.listen(tables.listening, noise, listener, samples)
    corrector.advance(tables.network, listener.corrector, stream.learned.corrector.memory)

    frame, clean, noisy = listener.frame, tables.listening.clean, listener.tracker.noisy
    if frame.silent or method in (_VTS, _NONE):
        store(stream.gain, load(listener.tracker.gain) * (method == _VTS))
    elif method == _VTS0:
        vts.zero_order_gain(clean, noisy, stream.gain)
    elif method == _VTS1:
        vts.first_order_gain(clean, noisy, frame.log_mel, stream.gain)
    else:
        if listener.tracker.count == 1:  # The tracker has just taken a step.
            cepstral.linearize(tables.cepstral, stream.cepstral, noise.channel, noise.noise, noise.noise_variance)
        cepstral.zero_order_gain(tables.cepstral, stream.cepstral, frame.log_mel, stream.gain)

    slot = (waiting.oldest + waiting.count) % _RING
    store_row(waiting.log_mel, slot, load(frame.log_mel))
    store_row(waiting.gain, slot, load(stream.gain))
    store_row(waiting.power, slot, load(frame.power))
    waiting.voicing[slot], waiting.period[slot], waiting.silent[slot] = frame.voicing, frame.period, frame.silent
    waiting.count += 1


@kernel
def _remove_noise(tables: Record, stream: Record) -> None:
    """Set `stream.clean` and `speech` for the oldest waiting frame, and learn the mean and the SNR from it."""
    waiting, slot, learned, answer = stream.waiting, stream.waiting.oldest, stream.learned, stream.listener.corrector
    used, tuned = tables.listening.analysis.used, stream.settings.noise == _VTS
    corrector.answer(tables.network, answer, waiting.count - 1)
    stream.speech = 0 if waiting.silent[slot] else answer.speech
    gain = load(waiting.gain, slot)
    if tuned and not waiting.silent[slot]:
        gain = clip(gain + load(answer.correction), _GAIN_RANGE[0], _GAIN_RANGE[1])
    store(stream.clean, load(used) * (load(waiting.log_mel, slot) + gain))
    warp = np.exp(learned.warp.applied) if stream.settings.warp in (_AUTO, _LOCAL) else stream.settings.factor
    store(stream.usual, load(tables.usual_by_warp, apply.nearest_point(warp)))
    mean.update(learned.mean, stream.clean, stream.speech, stream.usual, learned.noise.channel, used)
    stream.snr_db = snr.update(learned.snr, learned.noise, tables.waveform_weights, stream.clean, stream.speech)
    if tuned:
        restoration.restore(stream.clean, learned.mean.mean, stream.snr_db, used)


@kernel
def _choose_warp(tables: Record, stream: Record) -> float:
    """For the oldest waiting frame, which `stream.subject` holds less its mean."""
    learned, slot = stream.learned.warp, stream.waiting.oldest
    if stream.speech > selection.SPEECH:
        selection.hear_pitch(learned, stream.waiting.voicing[slot], stream.waiting.period[slot])
        if selection.is_due(learned):
            selection.score_anchors(tables.canonical, tables.warps, stream.subject, stream.scoring, stream.selector)
            if selection.update(tables.curve, learned, stream.selector, stream.learned.mean.frames):
                mean.forget(stream.learned.mean, _NEW_SPEAKER_FRAMES)
        selection.glide(learned)
    warp = float(np.exp(learned.applied))
    if stream.settings.warp == _LOCAL:
        local.score_states(tables.canonical, tables.warps, stream.subject, stream.scoring, stream.local, warp)
        warp *= local.advance(tables.local_transitions, stream.local, stream.speech)
    return apply.within_range(warp)


@kernel
def _release(tables: Record, stream: Record, row: Any, features: Floats, tracks: Floats, gains: Floats) -> None:
    """Finish the oldest waiting frame, and write it as `row` of the outputs."""
    settings, waiting, subject, analysis = stream.settings, stream.waiting, stream.subject, tables.listening.analysis
    _remove_noise(tables, stream)
    speech_mean, warp = load(stream.learned.mean.mean), float(settings.factor)
    store(subject.log_energies, load(stream.clean) - speech_mean)
    if settings.warp == _UNWARPED:
        store(subject.warped, load(subject.log_energies))
    else:
        store(stream.power, load(waiting.power, waiting.oldest))
        apply.take_frame(tables.warps, subject, stream.power)
        if settings.warp != _FIXED:
            warp = _choose_warp(tables, stream)
        apply.warp_frame(tables.warps, subject, warp)
        if settings.noise == _VTS:
            restoration.hedge(subject.warped, warp)

    if len(gains):
        unwarped = load(stream.clean) - load(waiting.log_mel, waiting.oldest)
        warping = load(subject.warped) - load(subject.log_energies)
        level = snr.headroom(stream.learned.snr) if settings.headroom else 0.0
        store(stream.gain, level + clip(unwarped + warping, snr.deepest_gain(stream.snr_db), _MOST_AUDIO_GAIN))
        for b in range(BANDS):
            gains[row, b] = stream.gain[b]

    if settings.cmn:
        store(stream.row, load(subject.warped) - load(tables.pause_offset))
    elif settings.warp == _UNWARPED:
        store(stream.row, load(stream.clean))
    else:
        store(subject.log_energies, load(stream.clean))
        apply.take_frame(tables.warps, subject, stream.power)
        apply.warp_frame(tables.warps, subject, warp)
        store(stream.row, load(subject.warped))
    if settings.mfcc:
        store(stream.row, weigh_rows(stream.row, tables.mfcc, analysis.bands))
    for d in range(features.shape[1]):
        features[row, d] = stream.row[d]
    tracks[0, row], tracks[1, row], tracks[2, row] = warp, stream.speech, stream.snr_db
    waiting.oldest, waiting.count = (waiting.oldest + 1) % _RING, waiting.count - 1


@kernel
def run(
    table_box: Record, stream_box: Record, samples: Floats, last: bool, features: Floats, tracks: Floats, gains: Floats
) -> None:
    """Take every whole frame of `samples`, which start one sample before the first.

    `features` (n, width) and `tracks` (3, n) get the frames that have waited long enough, or all of
    them if `last`. `gains` is (n, BANDS) for the log gain on each band, or has no rows.
    """
    tables, stream = table_box[0], stream_box[0]
    length, hop, row = tables.listening.analysis.length + 1, tables.listening.analysis.hop, np.intp(0)
    for start in range(0, len(samples) - length + 1, hop):
        _admit(tables, stream, samples[start : start + length])
        if stream.waiting.count > LOOK_AHEAD:
            _release(tables, stream, row, features, tracks, gains)
            row += 1
    if last:
        for rest in range(row, len(features)):
            _release(tables, stream, rest, features, tracks, gains)
        listening.end_utterance(tables.listening, stream.learned.noise, stream.listener)
        local.restart(stream.local)

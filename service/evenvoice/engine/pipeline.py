"""A frame's whole story, in order. The packages hold the formulas.

    channels -> samples -> spectrum -> VTS, band gains -> focus -> mean, VTLN ------> mask ----> features
    front/                 spectrum/   noise/            enhance/  speaker/, warp/    enhance/   outputs/

    samples -> STFT -> WPE -> the gains found above -> overlap-add -> audio

`advance` takes a frame from its samples to its estimate, which holds all its gains, and then has an output render that.
Audio also needs the frame's phase, so `filter_waveform` takes its own transform, and applies WPE to it. `bind` chooses
the stages that a config wants, and `mono.py` calls `advance` for each stream.
"""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine import analysis, gains
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import inline, kernel
from evenvoice.engine.compiled.records import Floats, Integers, Record, allocate, field, part_of, record, scratch
from evenvoice.engine.compiled.simd import load, store, total
from evenvoice.engine.compiled.stages import COUNTS, FLAG, FLOATS, Binding, stage
from evenvoice.engine.enhance import focus, mask, profiles, wpe
from evenvoice.engine.estimate import LOOK_AHEAD, RING, Estimate, Queue, denoised, normalized
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.tables import ModelTables
from evenvoice.engine.noise import gain_network, methods, tones, tracker
from evenvoice.engine.outputs import audio
from evenvoice.engine.speaker import mean, restoration, snr
from evenvoice.engine.spectrum import fft, framing
from evenvoice.engine.warp import modes, selection
from evenvoice.presets import LIKELY, PRESETS

FRAME_STATS = 4  # A frame's warp, speech presence, SNR and dropped speech.
_NOISY_SNR_DB = 20.0  # Speech with a lower SNR counts as noisy.
_ENOUGH_SPEECH = 50  # Frames of speech before the SNR is trusted. Until then the noise may itself be speech.


@record
class _Stream:
    analysis: analysis.Analysis
    method: methods.Method
    tones: tones.Detector
    warper: modes.Warper
    gains: Record = field(gains.CHOICE)
    queue: Queue
    is_noisy: bool  # Whether the latest speech was noisy. Only then is a drop in the input's gain followed at once.
    width: int  # Features in a frame.
    # The stages' handles. One that the config does not want is left unlinked.
    keep_talker: Integers = field(np.intp, stages.HANDLE)
    mask_noise: Integers = field(np.intp, stages.HANDLE)
    render_features: Integers = field(np.intp, stages.HANDLE)
    filter_waveform: Integers = field(np.intp, stages.HANDLE)


@record
class _Waveform:
    audio: audio.AudioMemory
    wpe: Record = field(wpe.HISTORY)
    dereverberating: bool


@stage(FLOATS, FLAG, FLOATS, COUNTS)
def advance(
    tables: ModelTables, stream: _Stream, learned: Learned, samples: Floats, last: bool, out: Floats, given: Integers
) -> None:
    """Take in `samples`, and give out the frames that have waited long enough, which is all of them if `last`.

    `out` has space for `given[0]` frames: their features, then each of their `FRAME_STATS`, and then the audio.
    `given` is set to the numbers of frames and of audio samples that came out.
    """
    queue = stream.queue
    capacity = given[0]
    stats = out[capacity * stream.width :]
    sound = stats[FRAME_STATS * capacity :]
    queue.audio_given = 0
    row = 0
    while True:
        taken = framing.fill(queue.window, samples)
        samples = samples[taken:]
        arrived = framing.complete(queue.window, last)
        if arrived:
            _analyse(tables, learned, stream, queue.frames[(queue.oldest + queue.waiting) % RING])
            framing.slide(queue.window)
            queue.waiting += 1
        # A frame leaves once `LOOK_AHEAD` more have come. At the end of the utterance the queue is drained.
        draining = last and not arrived
        if queue.waiting > (0 if draining else LOOK_AHEAD):
            estimate = queue.frames[queue.oldest]
            queue.waiting -= 1
            _remove_noise(tables, learned, stream, estimate, queue.waiting)
            _keep_talker(learned, stream)  # Before the speaker's estimates, so that they learn from the talker alone.
            _adapt_to_speaker(tables, learned, stream, estimate)
            _mask_noise(stream)
            gains.choose(stream.gains, estimate, tables.analysis.usual_channel, tables.warp.warps.bands)
            _render_features(stream, out, row)
            _write_stats(estimate, stats, capacity, row)
            _render_audio(stream, False, sound)
            queue.oldest = (queue.oldest + 1) % RING
            row += 1
        elif not arrived:
            break
    if last:
        _render_audio(stream, True, sound)
        tracker.step(tables.analysis.clean, learned.noise, stream.analysis.tracker)
        profiles.end_utterance(learned.focus)
    given[0], given[1] = row, queue.audio_given


@kernel
def _analyse(tables: ModelTables, learned: Learned, stream: _Stream, estimate: Estimate) -> None:
    """As a frame arrives: take its spectrum, track the noise and the room, and take VTS's gain."""
    work = stream.analysis
    frame = stream.analysis.frame
    window = stream.queue.window
    samples = framing.between(window, window.start - 1, window.start + window.length)
    estimate.start = window.start
    analysis.analyse(tables.analysis, learned.noise, learned.room, work, samples)
    is_noisy = stream.is_noisy and not frame.silent
    if tracker.follow_gain(tables.analysis.clean, learned.noise, work.tracker, is_noisy):
        store(learned.gain_network.memory, 0)  # The GRU would go on expecting a far louder talker.
    gain_network.advance(tables.gain_network, work.gain_network, learned.gain_network.memory)
    methods.baseline_gain(tables.analysis.clean, tables.cepstral, stream.method, learned.noise, work.tracker, frame)
    tones.observe(tables.tones, stream.tones, frame.power)
    store(estimate.power, load(frame.power))
    store(estimate.log_mel, load(frame.log_mel))
    store(estimate.baseline_gain, load(stream.method.gain))
    store(estimate.vts_gain, load(work.tracker.gain))
    estimate.periodicity = frame.periodicity
    estimate.period = frame.period
    estimate.silent = bool(frame.silent)


@kernel
def _remove_noise(tables: ModelTables, learned: Learned, stream: _Stream, estimate: Estimate, age: int) -> None:
    """`age` frames later, knowing what came next: decide whether the frame is speech, and clean it."""
    used = tables.analysis.spectrum.used
    network = stream.analysis.gain_network
    gain_network.predict(tables.gain_network, network, age)
    if estimate.silent or stream.tones.hangover:
        estimate.speech = 0
        estimate.frame_speech = 0
    else:
        estimate.speech = network.speech
        estimate.frame_speech = network.frame_speech
    methods.set_noise_gain(stream.method, network, estimate, used)
    store(estimate.noise, load(learned.noise.noise))
    estimate.room = total(load(learned.room.strength)) / total(load(used))
    estimate.room_frames = total(load(learned.room.frames)) / total(load(used))


@kernel
def _keep_talker(learned: Learned, stream: _Stream) -> None:
    """When a bystander is first found, the mean, the warp and the level lose weight: they may be the bystander's."""
    if stages.is_linked(stream.keep_talker):
        known = profiles.has_heard_other(learned.focus)
        stages.call(stream.keep_talker, stream.queue)
        if profiles.has_heard_other(learned.focus) and not known:
            mean.discount_history(learned.mean)
            selection.keep_at_most(learned.warp, learned.mean.frames)
            learned.snr.frames = min(learned.snr.frames, learned.mean.frames)


@kernel
def _adapt_to_speaker(tables: ModelTables, learned: Learned, stream: _Stream, estimate: Estimate) -> None:
    """Learn the speaker's mean, level and warp from the clean frame, and warp it."""
    used = tables.analysis.spectrum.used
    tuned = methods.is_tuned(stream.method)
    speech = estimate.frame_speech
    level = stream.analysis.gain_network.level
    warper = stream.warper
    clean = denoised(estimate)
    modes.expect_mean(tables.warp, warper, learned.warp)
    has_drifted = mean.update(learned.mean, clean, speech, warper.usual, learned.noise.channel, level, used)
    if has_drifted:
        selection.forget(learned.warp, speech)
    store(estimate.mean, load(learned.mean.mean))
    estimate.snr_db = snr.update(learned.snr, learned.noise, tables.waveform_weights, clean, speech)
    estimate.speech_frames = learned.snr.frames
    # A falling noise estimate overstates the SNR, so `is_noisy` then holds. An utterance's first frame always sets it.
    if (speech > LIKELY and not stream.analysis.tracker.is_falling) or estimate.start <= 0:
        stream.is_noisy = learned.snr.frames > _ENOUGH_SPEECH and estimate.snr_db < _NOISY_SNR_DB
    if tuned:
        over_mean = clean - load(estimate.mean)
        store(estimate.restoration_gain, restoration.restoration_gain(over_mean, estimate.snr_db, used))

    is_new_speaker = modes.warp(tables.warp, warper, learned.warp, estimate, learned.mean)
    if is_new_speaker:
        mean.discount_history(learned.mean)
    shrinkage = restoration.shrinkage(estimate.warp) if tuned else 1.0
    store(estimate.warp_gain, shrinkage * load(warper.frame.warped) - normalized(estimate))


@inline
def _mask_noise(stream: _Stream) -> None:
    if stages.is_linked(stream.mask_noise):
        stages.call(stream.mask_noise, stream.queue)


@inline
def _render_features(stream: _Stream, out: Floats, row: int) -> None:
    stages.call(stream.render_features, stream.queue, out[row * stream.width : (row + 1) * stream.width])


@inline
def _write_stats(estimate: Estimate, stats: Floats, capacity: int, row: int) -> None:
    """`stats` is a flat (`FRAME_STATS`, `capacity`) matrix."""
    stats[row] = estimate.warp
    stats[capacity + row] = estimate.speech
    stats[2 * capacity + row] = estimate.snr_db
    stats[3 * capacity + row] = estimate.dropped


@inline
def _render_audio(stream: _Stream, ended: bool, out: Floats) -> None:
    if stages.is_linked(stream.filter_waveform):
        stages.call(stream.filter_waveform, stream.queue, ended, out)


@stage(Queue, FLAG, FLOATS)
def filter_waveform(
    tables: audio.AudioTables, stream: _Waveform, learned: Learned, queue: Queue, ended: bool, out: Floats
) -> None:
    """Dereverberate the frames up to the queue's oldest, and apply its gains.

    Once the utterance has `ended`, the frames that reach past its end keep the last gains.
    """
    spectrum = scratch(fft.Transform)
    if ended:
        last_start = queue.window.heard + tables.hop - tables.length // 2 - 1
    else:
        audio.take_gains(tables, stream.audio, queue.frames[queue.oldest])
        last_start = queue.frames[queue.oldest].start
    while stream.audio.start <= last_start:
        audio.analyse(tables, stream.audio, queue.window, spectrum)
        if stream.dereverberating:
            wpe.dereverberate(learned.wpe, stream.wpe, spectrum.real, spectrum.imag)
        audio.synthesize(tables, stream.audio, spectrum, queue, out)
    if ended and stream.dereverberating:
        wpe.end_utterance(learned.wpe)


def bind(
    config: Config, tables: ModelTables, learned: Learned, features: Binding, features_learned: Record, width: int
) -> dict[str, Binding]:
    """New memory for an utterance, with each of its stages linked. `advance` itself is left for the caller to link.

    `features` is the feature output's stage, which is given `features_learned` and writes `width` floats a frame.
    """
    stream = allocate(_Stream)
    preset = PRESETS[config.preset]
    framing.prepare(stream.queue.window, preset)
    methods.prepare(stream.method, config.noise)
    modes.prepare(stream.warper, config)
    gains.prepare(stream.gains, config)
    frames = np.asarray(stream.queue.frames)
    frames["focus_mask"] = frames["noise_mask"] = 1
    stream.width = width
    bindings = {"features": features}
    stages.link(stream.render_features, features, features_learned)
    if config.focus == "near":
        bindings["focus"] = focus.bind(PRESETS[preset.model])
        stages.link(stream.keep_talker, bindings["focus"], part_of(learned, "focus"))
    if config.target == "neural":
        bindings["mask"] = mask.bind(config, PRESETS[preset.model], tables.analysis.usual_channel)
        stages.link(stream.mask_noise, bindings["mask"], learned)
    if config.audio:
        waveform = allocate(_Waveform)
        audio.prepare(waveform.audio, config)
        bindings["audio"] = Binding(filter_waveform, audio.tables_of(PRESETS[preset.model]), waveform)
        stages.link(stream.filter_waveform, bindings["audio"], learned)
    return bindings | {"advance": Binding(advance, tables, stream)}


def expect_dereverberated(config: Config, bindings: dict[str, Binding], dereverberated: bool) -> None:
    """Say whether the signal has been through the array's WPE. A second WPE then gains nothing, and is left out."""
    if "focus" in bindings:
        bindings["focus"].memory.dereverberated = dereverberated
    if "audio" in bindings:
        waveform = bindings["audio"].memory
        needs_wpe = config.target == "neural" and config.noise == "vts" and not dereverberated
        if waveform.dereverberating and not needs_wpe:
            waveform.wpe = allocate(wpe.HISTORY)  # Or it would go on from old frames, if it is needed again.
        waveform.dereverberating = needs_wpe

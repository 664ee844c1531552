"""A frame's whole story, in order. The packages hold the formulas.

    samples -> spectrum -> VTS, band gains -> focus -> mean, VTLN ------> mask ----> features
               spectrum/   noise/            enhance/  speaker/, warp/    enhance/ \\> WPE -> audio

`estimate_frames` takes a frame from its samples to its estimate, which holds all its gains. The feature outputs
render that. Audio also needs the frame's phase, so `filter_waveform` takes its own transform, and runs WPE on it.
`stream/chain.py` calls the two for each push.
"""

from evenvoice.engine import analysis
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Box, Floats, Record
from evenvoice.engine.compiled.simd import load, store, total
from evenvoice.engine.enhance import focus, mask, profiles, wpe
from evenvoice.engine.estimate import LOOK_AHEAD, RING, Estimates
from evenvoice.engine.noise import gain_network, methods, tones, tracker
from evenvoice.engine.outputs import audio
from evenvoice.engine.speaker import mean, restoration, snr
from evenvoice.engine.spectrum import framing
from evenvoice.engine.warp import modes, selection


@kernel
def estimate_frames(
    table_box: Box, learned_box: Box, stream_box: Box, x: Floats, last: bool, out: Estimates, tracks: Floats
) -> None:
    """Take in samples `x`, and give out the frames that have waited long enough, or all of them if `last`."""
    tables, learned, stream = table_box[0], learned_box[0], stream_box[0]
    queue, taken, row = stream.queue, 0, 0
    while taken < len(x) or (last and queue.waiting > 0):
        taken += framing.fill(stream.window, x[taken:])
        if framing.is_full(stream.window):
            _analyse(tables, learned, stream, queue.frames[(queue.oldest + queue.waiting) % RING])
            framing.slide(stream.window)
            queue.waiting += 1
        if queue.waiting > (0 if last and taken == len(x) else LOOK_AHEAD):
            estimate, queue.waiting = queue.frames[queue.oldest], queue.waiting - 1
            _remove_noise(tables, learned, stream, estimate, queue.waiting)
            # The focus comes before the speaker's estimates, so that they learn from the talker alone.
            if stream.focus.linked and focus.keep_talker(stream.focus, learned.focus, queue):
                _discount_speaker(learned)
            _adapt_to_speaker(tables, learned, stream, estimate)
            if stream.mask.linked:
                mask.mask_noise(stream.mask, queue)
            queue.oldest = (queue.oldest + 1) % RING
            tracks[0, row], tracks[1, row], tracks[2, row] = estimate.warp, estimate.speech, estimate.snr_db
            out[row], row = estimate, row + 1
    if last:
        tracker.step(tables.analysis.clean, learned.noise, stream.analysis.tracker)
        profiles.end_utterance(learned.focus)


@kernel
def _analyse(tables: Record, learned: Record, stream: Record, estimate: Record) -> None:
    """As a frame arrives: take its spectrum, track the noise and the room, and take VTS's gain."""
    work, frame, samples = stream.analysis, stream.analysis.frame, stream.window.samples[: stream.window.length]
    analysis.analyse(tables.analysis, learned.noise, learned.room, work, samples)
    gain_network.advance(tables.gain_network, work.gain_network, learned.gain_network.memory)
    methods.baseline_gain(tables.analysis.clean, tables.cepstral, stream.method, learned.noise, work.tracker, frame)
    tones.observe(tables.tones, stream.tones, frame.power)
    store(estimate.power, load(frame.power))
    store(estimate.log_mel, load(frame.log_mel))
    store(estimate.gain, load(stream.method.gain))
    store(estimate.tuned_gain, load(work.tracker.gain))  # The default method's, until `_remove_noise` corrects it.
    estimate.periodicity, estimate.period, estimate.silent = frame.periodicity, frame.period, frame.silent


@kernel
def _remove_noise(tables: Record, learned: Record, stream: Record, estimate: Record, age: int) -> None:
    """`age` frames later, knowing what came next: decide whether the frame is speech, and clean it."""
    used, network = tables.analysis.spectrum.used, stream.analysis.gain_network
    gain_network.predict(tables.gain_network, network, age)
    possible = not (estimate.silent or stream.tones.muted)
    estimate.speech, estimate.frame_speech = possible * network.speech, possible * network.frame_speech
    methods.remove_noise(stream.method, network, estimate, used)
    store(estimate.noise, load(learned.noise.noise))
    estimate.room = total(load(learned.room.strength)) / total(load(used))
    estimate.room_frames = total(load(learned.room.frames)) / total(load(used))


@kernel
def _discount_speaker(learned: Record) -> None:
    """A bystander has just been found, and the mean, the warp and the level may be theirs. New words overrule them."""
    mean.discount_history(learned.mean)
    selection.keep_at_most(learned.warp, learned.mean.frames)
    learned.snr.frames = min(learned.snr.frames, learned.mean.frames)


@kernel
def _adapt_to_speaker(tables: Record, learned: Record, stream: Record, estimate: Record) -> None:
    """Learn the speaker's mean, level and warp from the clean frame, and warp it."""
    used, tuned, speech = tables.analysis.spectrum.used, methods.is_tuned(stream.method), estimate.frame_speech
    level, warper = stream.analysis.gain_network.level, stream.warper
    modes.expect_mean(tables.warp, warper, learned.warp)
    if mean.update(learned.mean, estimate.clean, speech, warper.usual, learned.noise.channel, level, used):
        selection.forget(learned.warp, speech)
    store(estimate.mean, load(learned.mean.mean))
    estimate.snr_db = snr.update(learned.snr, learned.noise, tables.waveform_weights, estimate.clean, speech)
    estimate.speech_frames = learned.snr.frames
    if tuned:
        restoration.restore(estimate.clean, estimate.mean, estimate.snr_db, used)

    if modes.warp(tables.warp, warper, learned.warp, estimate, learned.mean):
        mean.discount_history(learned.mean)
    if tuned:
        restoration.shrink_warped(estimate.warped, estimate.warp)


@kernel
def filter_waveform(
    table_box: Box,
    learned_box: Box,
    stream_box: Box,
    x: Floats,
    estimates: Estimates,
    lead: int,
    last: bool,
    out: Floats,
) -> None:
    """Dereverberate each frame of the samples `x`, and apply its gains. It completes the hop that ends at its middle.

    The `lead` frames before the first estimate take its gains, and any after the last keep that one's.
    """
    tables, learned, stream = table_box[0], learned_box[0], stream_box[0]
    hop, spectrum = tables.hop, stream.audio.transform
    for row in range(len(out) // hop):
        if max(row - lead, 0) < len(estimates):
            audio.take_gains(tables, stream.audio, estimates[max(row - lead, 0)])
        audio.analyse(tables, stream.audio, x[row * hop : row * hop + tables.length])
        if stream.dereverberating:
            wpe.dereverberate(learned.wpe, stream.wpe, spectrum.real, spectrum.imag)
        audio.synthesize(tables, stream.audio, out[row * hop :])
    if last and stream.dereverberating:
        wpe.end_utterance(learned.wpe, stream.wpe)

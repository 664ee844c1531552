"""A frame's whole story, from its samples to its estimate. The signal packages hold the formulas."""

from evenvoice.engine import listening
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Box, Floats, Record
from evenvoice.engine.compiled.simd import load, store, total
from evenvoice.engine.estimate import Estimates
from evenvoice.engine.neural import focus, profiles
from evenvoice.engine.noise import corrector, mean, methods, restoration, snr, tones, tracker
from evenvoice.engine.noise.corrector import LOOK_AHEAD, RING
from evenvoice.engine.spectrum import framing
from evenvoice.engine.warp import modes, selection


@kernel
def _hear(tables: Record, learned: Record, stream: Record, estimate: Record) -> None:
    """As a frame arrives: analyse it, track the noise, and take VTS's gain."""
    listener, frame, clean = stream.listener, stream.listener.frame, tables.listening.clean
    listening.listen(
        tables.listening, learned.noise, learned.room, listener, stream.window.samples[: stream.window.length]
    )
    corrector.advance(tables.network, listener.corrector, learned.corrector.memory)
    methods.first_gain(clean, tables.cepstral, stream.method, learned.noise, listener.tracker, frame)
    tones.observe(tables.tones, stream.tones, frame.power)
    store(estimate.power, load(frame.power))
    store(estimate.log_mel, load(frame.log_mel))
    store(estimate.gain, load(stream.method.gain))
    store(estimate.tuned_gain, load(listener.tracker.gain))
    estimate.voicing, estimate.period, estimate.silent = frame.voicing, frame.period, frame.silent


@kernel
def _remove_noise(tables: Record, learned: Record, stream: Record, estimate: Record, age: int) -> None:
    """`age` frames later, knowing what came next: decide whether the frame is speech, and clean it."""
    used, answer = tables.listening.analysis.used, stream.listener.corrector
    corrector.answer(tables.network, answer, age)
    possible = not (estimate.silent or stream.tones.muted)
    estimate.talk, estimate.voice = possible * answer.talk, possible * answer.voice
    methods.remove_noise(stream.method, answer, estimate, used)
    store(estimate.noise, load(learned.noise.noise))
    estimate.room = total(load(learned.room.strength)) / total(load(used))
    estimate.room_frames = total(load(learned.room.frames)) / total(load(used))


@kernel
def _adapt_to_speaker(tables: Record, learned: Record, stream: Record, estimate: Record) -> None:
    """Learn the speaker's mean, level and warp from the clean frame, and warp it."""
    used, tuned = tables.listening.analysis.used, methods.is_tuned(stream.method)
    answer, warper, channel = stream.listener.corrector, stream.warper, learned.noise.channel
    modes.expect_mean(tables.warp, warper, learned.warp)
    if mean.update(learned.mean, estimate.clean, estimate.voice, warper.usual, channel, answer.level, used):
        selection.forget(learned.warp, estimate.voice)
    store(estimate.mean, load(learned.mean.mean))
    estimate.snr_db = snr.update(learned.snr, learned.noise, tables.waveform_weights, estimate.clean, estimate.voice)
    estimate.speech_frames = learned.snr.frames
    if tuned:
        restoration.restore(estimate.clean, estimate.mean, estimate.snr_db, used)

    if modes.warp(tables.warp, warper, learned.warp, estimate, learned.mean):
        mean.meet_new_speaker(learned.mean)
    if tuned:
        restoration.hedge(estimate.warped, estimate.warp)


@kernel
def _doubt_speaker(learned: Record) -> None:
    """Keep the mean, the warp and the level, but with so little weight that the next words overrule them."""
    mean.meet_new_speaker(learned.mean)
    selection.keep_at_most(learned.warp, learned.mean.frames)
    learned.snr.frames = min(learned.snr.frames, learned.mean.frames)


@kernel
def run(
    table_box: Box,
    learned_box: Box,
    stream_box: Box,
    focus_boxes: tuple[Box, Box] | None,
    x: Floats,
    last: bool,
    out: Estimates,
    tracks: Floats,
) -> None:
    """Take in samples `x`, and give out the frames that have waited long enough, or all of them if `last`.

    `focus_boxes` are the tables and the stream of `focus="near"`. Without them, its kernels are not even compiled.
    """
    tables, learned, stream, taken, row = table_box[0], learned_box[0], stream_box[0], 0, 0
    while taken < len(x) or (last and stream.waiting > 0):
        taken += framing.fill(stream.window, x[taken:])
        if framing.is_full(stream.window):
            _hear(tables, learned, stream, stream.queue[(stream.oldest + stream.waiting) % RING])
            framing.slide(stream.window)
            stream.waiting += 1
        if stream.waiting > (0 if last and taken == len(x) else LOOK_AHEAD):
            estimate, stream.waiting = stream.queue[stream.oldest], stream.waiting - 1
            _remove_noise(tables, learned, stream, estimate, stream.waiting)
            if focus_boxes is not None:
                weights, memory = focus_boxes[0][0], focus_boxes[1][0]
                if focus.keep_talker(weights, learned.focus, memory, stream.queue, stream.oldest, stream.waiting):
                    _doubt_speaker(learned)
            _adapt_to_speaker(tables, learned, stream, estimate)
            stream.oldest = (stream.oldest + 1) % RING
            tracks[0, row], tracks[1, row], tracks[2, row] = estimate.warp, estimate.talk, estimate.snr_db
            out[row], row = estimate, row + 1
    if last:
        tracker.step(tables.listening.clean, learned.noise, stream.listener.tracker)
        profiles.end_utterance(learned.focus)

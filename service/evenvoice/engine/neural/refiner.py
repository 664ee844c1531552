"""Rework the estimates for a neural recognizer.

Such a recognizer has heard noise and all kinds of voices, and minds lost or distorted speech more than
either. So the noise is only turned down, finely. The voice is left as it is, unless the config fixes a warp:
neither moving a child's formants, nor their pitch, nor both, makes Whisper err less.
"""

from functools import cache

from evenvoice.config import Config
from evenvoice.engine.compiled.jit import direct, inline, kernel
from evenvoice.engine.compiled.maths import exp, ramp, sigmoid, weigh_rows
from evenvoice.engine.compiled.records import BANDS, Box, Record, allocate, boxed, floats, integers, layout
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.estimate import Estimates, warp_gains
from evenvoice.engine.neural import evidence, network, points
from evenvoice.engine.spectrum import analyser
from evenvoice.engine.spectrum.fft import BINS
from evenvoice.presets import PRESETS, Preset

_LEFT_IN = 0.15
"""The share of the input that always stays, and hides the gains' errors."""
_QUIET_DB, _LIVE_ROOM = (27.0, 20.0), (-0.8, -0.3)
"""The gains count for nothing up to the first SNR and room strength, and in full from the second of either."""
_KNOWN_ROOM = (120.0, 240.0)
"""Frames that the strength must rest on. At first it swings, and any room looks live."""
_FIRST_SPEECH = (1.0, 6.0)
"""Frames of speech over which the gains first come in. Where the corrector has found none, there may still be a song
or a whisper, which the network would take for noise."""
_HIGHEST_DB, _FALL_IN_TALK_DB, _FALL_IN_PAUSE_DB = 35.0, 0.02, 0.15
"""That SNR falls by at most so much in a frame, from at most the first figure. In unbroken speech the tracked
noise creeps up, and clean speech would pass for noisy."""

_STREAM = layout(
    evidence=evidence.EVIDENCE,
    work=network.WORK,
    memories=network.MEMORIES,
    power=floats(BINS),
    energies=floats(BANDS),
    tuned=integers(),
    focused=integers(),
    snr_db=floats(),
)
_TABLES = layout(evidence=evidence.TABLES, network=network.NETWORK, analysis=analyser.ANALYSIS)


@cache
def _tables(preset: Preset) -> Record:
    tables = allocate(_TABLES)
    tables["evidence"] = evidence.tables_of(preset)
    network.prepare(tables.network, network.shipped("refiner"))
    analyser.prepare(tables.analysis, preset)
    return tables


@inline
def _depth(stream: Record, estimate: Record) -> float:
    """The share of the signal that the gains may take."""
    fall = _FALL_IN_PAUSE_DB + estimate.talk * (_FALL_IN_TALK_DB - _FALL_IN_PAUSE_DB)
    stream.snr_db = max(min(estimate.snr_db, _HIGHEST_DB), stream.snr_db - fall)
    live = ramp(estimate.room, _LIVE_ROOM) * ramp(estimate.room_frames, _KNOWN_ROOM)
    return (1 - _LEFT_IN) * ramp(estimate.speech_frames, _FIRST_SPEECH) * max(ramp(stream.snr_db, _QUIET_DB), live)


@inline
def _summarize(analysis: Record, axis: Record, stream: Record, estimate: Record) -> None:
    """Take the fine gains into the estimate's bands, which most outputs read."""
    warping = warp_gains(estimate)
    store(estimate.clean, points.masked_log_mel(analysis, axis, estimate, stream.power, stream.energies))
    store(estimate.warped, load(estimate.clean) - load(estimate.mean) + warping)


@kernel
def _refine(table_box: Box, stream_box: Box, estimates: Estimates, waiting: Estimates, oldest: int) -> None:
    tables, stream = table_box[0], stream_box[0]
    axis = tables.evidence.axis
    for row, estimate in enumerate(estimates):
        if stream.tuned:
            turn = stream.evidence.frames % network.STRIDE
            evidence.hear(axis, stream.evidence, estimates, row, waiting, oldest)
            if turn == 0:
                evidence.describe(tables.evidence, stream.evidence, estimate)
                network.encode(tables.network, stream.work, stream.memories, stream.evidence)
                network.decode(tables.network, stream.work)
            gain = 1 - _depth(stream, estimate) * sigmoid(0 - load(stream.work.logits, turn))
        else:
            gain = exp(0.5 * weigh_rows(estimate.gain, axis.spread, axis.bands))
        store(estimate.fine_gain, gain * load(estimate.fine_gain) if stream.focused else gain)
        _summarize(tables.analysis, axis, stream, estimate)


class Refiner:
    """Its memory lasts for an utterance. What it knows of the speaker and the noise comes with the estimates."""

    def __init__(self, config: Config) -> None:
        self._config, self._tables = config, boxed(_tables(PRESETS[PRESETS[config.preset].model]))
        self._begin()

    def _begin(self) -> None:
        stream = allocate(_STREAM)
        stream.tuned, stream.focused = self._config.noise == "vts", self._config.focus == "near"
        self._stream = boxed(stream)

    def push(self, estimates: Estimates, waiting: Estimates, oldest: int, last: bool) -> None:
        """Change `estimates` in place. `waiting` and `oldest` are as `Estimator.waiting` gives them."""
        if len(estimates) or last:
            direct[_refine](self._tables, self._stream, estimates, waiting[:0] if last else waiting, oldest)
        if last:
            self._begin()

"""The processor's own analysis, run over whole recordings for training."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine import listening
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate
from evenvoice.engine.noise import corrector, tracker
from evenvoice.engine.spectrum import analyser
from evenvoice.presets import Preset

_SPEECH_RANGE = 5.5
"""Nepers. In a clean recording, a frame within 24 dB of the loud ones is speech."""


@cache
def _analysis(preset: Preset) -> Record:
    analysis = allocate(analyser.ANALYSIS)
    analyser.prepare(analysis, preset, remove_mean=True)
    return analysis


def _frame_count(preset: Preset, samples: Floats, hop: int) -> int:
    return max(0, (len(samples) - preset.window - 1) // hop + 1)


@kernel
def _measure(analysis: Record, frame: Record, samples: Floats, hop: int, out: Floats) -> None:
    for t in range(len(out)):
        analyser.measure_energies(analysis, frame, samples[t * hop : t * hop + analysis.length + 1])
        for b in range(analysis.bands):
            out[t, b] = frame.log_mel[b]


def log_mel(preset: Preset, samples: Floats, hop: int) -> Floats:
    """(frames, bands) log energies of float32 `samples` on the int16 scale."""
    out = np.empty((_frame_count(preset, samples, hop), preset.bands), np.float32)
    _measure(_analysis(preset), allocate(analyser.FRAME), samples, hop, out)
    return out


def speech_frames(clean: Floats) -> NDArray[np.bool_]:
    """Which frames of a clean recording's log energies are speech."""
    level = np.log(np.exp(clean - clean.mean(axis=0)).mean(axis=1))
    return np.asarray(level > np.quantile(level, 0.95) - _SPEECH_RANGE)


@kernel
def _listen(tables: Record, learned: Record, listener: Record, samples: Floats, hop: int, out: Floats) -> None:
    for t in range(len(out)):
        listening.listen(tables, learned, listener, samples[t * hop : t * hop + tables.analysis.length + 1])
        for b in range(BANDS):
            out[t, b], out[t, BANDS + b] = listener.frame.log_mel[b], listener.tracker.gain[b]
        for lane in range(corrector.INPUTS):
            out[t, 2 * BANDS + lane] = listener.corrector.inputs[lane]


def listen(tables: Record, preset: Preset, samples: Floats, hop: int) -> tuple[Floats, Floats, Floats]:
    """From a cold start, the (frames, bands) log energies, VTS's gains, and the corrector's inputs."""
    out = np.empty((_frame_count(preset, samples, hop), 2 * BANDS + corrector.INPUTS), np.float32)
    _listen(tables, allocate(tracker.LEARNED), allocate(listening.LISTENER), samples, hop, out)
    return out[:, : preset.bands], out[:, BANDS : BANDS + preset.bands], out[:, 2 * BANDS :]

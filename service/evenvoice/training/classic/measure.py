"""The processor's own analysis, run over whole recordings for training."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenvoice.engine import analysis
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, Record, allocate, layout
from evenvoice.engine.noise import gain_network, reverberation, tracker
from evenvoice.engine.spectrum import analyser
from evenvoice.engine.units import from_db
from evenvoice.presets import Preset

_SPEECH_RANGE = from_db(23.9)  # In a clean recording, a frame within 24 dB of the loud ones is speech.


@cache
def _spectrum_tables(preset: Preset) -> Record:
    spectrum = allocate(analyser.Analyser)
    analyser.prepare(spectrum, preset, remove_dc_offset=True)
    return spectrum


def _frame_count(preset: Preset, samples: Floats, hop: int) -> int:
    return max(0, (len(samples) - preset.window - 1) // hop + 1)


@kernel
def _measure(spectrum: Record, frame: Record, samples: Floats, hop: int, out: Floats) -> None:
    for t in range(len(out)):
        analyser.measure_energies(spectrum, frame, samples[t * hop : t * hop + spectrum.length + 1])
        for b in range(spectrum.bands):
            out[t, b] = frame.log_mel[b]


def log_mel(preset: Preset, samples: Floats, hop: int) -> Floats:
    """(frames, bands) log energies of float32 `samples` on the int16 scale."""
    out = np.empty((_frame_count(preset, samples, hop), preset.bands), np.float32)
    _measure(_spectrum_tables(preset), allocate(analyser.Frame), samples, hop, out)
    return out


def speech_frames(clean: Floats) -> NDArray[np.bool_]:
    """Which frames of a clean recording's log energies are speech."""
    level = np.log(np.exp(clean - clean.mean(axis=0)).mean(axis=1))
    return np.asarray(level > np.quantile(level, 0.95) - _SPEECH_RANGE)


_STREAM = layout(noise=tracker.Noise, room=reverberation.Room, work=analysis.Analysis)


class Analysed(NamedTuple):
    log_mel: Floats  # (frames, bands), as are VTS's gain and the tracker's channel.
    gain: Floats
    channel: Floats
    inputs: Floats  # The band-gain network's.


@kernel
def _analyse(tables: Record, stream: Record, samples: Floats, hop: int, bands: Floats, inputs: Floats) -> None:
    work = stream.work
    length = tables.spectrum.length + 1
    for t in range(len(inputs)):
        analysis.analyse(tables, stream.noise, stream.room, work, samples[t * hop : t * hop + length])
        for b in range(bands.shape[2]):
            bands[0, t, b] = work.frame.log_mel[b]
            bands[1, t, b] = work.tracker.gain[b]
            bands[2, t, b] = stream.noise.channel[b]
        for half, lane in np.ndindex(inputs.shape[1:]):
            inputs[t, half, lane] = work.gain_network.inputs[half, lane]


def analyse(tables: Record, preset: Preset, samples: Floats, hop: int) -> Analysed:
    """What the processor makes of `samples` from a cold start, up to the band-gain network."""
    count = _frame_count(preset, samples, hop)
    bands = np.empty((3, count, preset.bands), np.float32)
    inputs = np.empty((count, gain_network.INPUTS), np.float32)
    _analyse(tables, allocate(_STREAM), samples, hop, bands, inputs.reshape(count, 2, -1))
    return Analysed(bands[0], bands[1], bands[2], inputs)

"""The engine's own estimates, as a feature output, so that a network trains on just what it will meet."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config, preset_of
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import Floats, Record, Records, allocate, boxed, layout
from evenvoice.engine.compiled.stages import FLOATS, Binding, stage
from evenvoice.engine.enhance import focus_inputs, input_features
from evenvoice.engine.estimate import Estimate, Queue
from evenvoice.engine.front import echo, spectra, suppressor
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.front.spectra import HOP, Spectrum
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.mono import MonoProcessor, Output

_ROW = layout(estimate=Estimate, inputs=focus_inputs.FocusInputs)


@stage(Queue, FLOATS)
def _render(tables: Record, inputs: Record, learned: Record, queue: Record, out: Floats) -> None:
    row = out.view(_ROW)[0]
    estimate = queue.frames[queue.oldest]
    input_features.advance(tables.axis, inputs.features, queue)
    input_features.set_mask_inputs(tables, inputs.features, estimate)
    focus_inputs.set_frame_inputs(tables, inputs, estimate)
    row.estimate = estimate
    row.inputs = inputs


def estimates_of(samples: Floats, learned: Record, warp: Any = "none", **fields: Any) -> tuple[NDArray[Any], ...]:
    """Each frame's estimate and the networks' inputs, for an utterance on the int16 scale.

    `fields` are a config's, and there is no warp unless they ask for one.
    """
    config = Config(warp=warp, **fields)
    width = _ROW.itemsize // np.float32().itemsize
    output = Binding(_render, input_features.tables_of(preset_of(config)), allocate(focus_inputs.FocusInputs))
    processor = MonoProcessor(config, model_for(config), learned, Output(lambda *_: output, width))
    features, *_ = processor.push(samples.astype(np.float32), True)
    rows = features.view(_ROW)[:, 0]
    return rows["estimate"], rows["inputs"]


@kernel
def _analyse(tables: Records, signal: Floats, out: Records) -> None:
    for frame in range(len(out)):
        for channel in range(len(signal)):
            spectra.analyse(tables[0], signal[channel, frame * HOP :], out[frame, channel])


def spectra_of(signal: Floats, rate: int) -> Records:
    """The front's spectra of (channels, samples), as (frames, channels)."""
    out = np.empty((signal.shape[1] // HOP - 1, len(signal)), Spectrum)
    _analyse(boxed(spectra.transformer_for(rate)), signal, out)
    return out


@kernel
def _cancel(
    tables: Records, memory: Records, learned: Records, frame: Records, signal: Floats, errors: Records, inputs: Records
) -> None:
    for n in range(len(errors)):
        samples = np.ascontiguousarray(signal[:, n * HOP : (n + 2 + echo.LOOK_AHEAD) * HOP])
        echo.cancel(tables[0], memory[0], learned[0], samples, frame[0])
        errors[n] = frame[0].spectra[0]
        inputs[n] = memory[0].inputs


def cancelled(signal: Floats, rate: int) -> tuple[Records, Records]:
    """For a microphone and then its references: each frame less the linear echo, and the suppressor's inputs."""
    canceller = echo.Echo(rate)
    frame = allocate(Frame)
    canceller.wait_at_most(0)
    frame.microphones = frame.waiting = 1
    frame.references = len(signal) - 1
    count = signal.shape[1] // HOP - 1 - echo.LOOK_AHEAD
    errors, inputs = np.empty(count, Spectrum), np.empty(count, suppressor.Inputs)
    tables = boxed(spectra.transformer_for(rate))
    _cancel(tables, boxed(canceller.memory), boxed(canceller.learned), boxed(frame), signal, errors, inputs)
    return errors, inputs

"""The front, and its stages one at a time."""

import numpy as np

from evenvoice import Config, Processor
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import allocate, boxed
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.stream.processor import front_for


def front_of(**fields):
    return front_for(Processor(Config(**fields)), (len(fields["layout"]),))


@kernel
def _run(handle, boxed_frame, spectra, masks):
    frame = boxed_frame[0]
    for n in range(len(spectra)):
        frame.spectra[: frame.microphones] = spectra[n]
        if frame.guided:
            frame.mask = masks[n]
        stages.call(handle, frame)
        spectra[n] = frame.spectra[: frame.microphones]


def through(stage, spectra, masks=None):
    """What a stage makes of `spectra`, which are (frames, microphones)."""
    frame, out = allocate(Frame), spectra.copy()
    frame.microphones, frame.guided = spectra.shape[1], masks is not None
    stage.link(handle := np.zeros(stages.HANDLE, np.intp))
    _run(handle, boxed(frame), out, np.zeros(0, frame.dtype["mask"]) if masks is None else masks)
    return out

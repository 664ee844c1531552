"""The front, its stages one at a time, and synthetic sounds for them."""

import numpy as np

from benchmarks.signals import RATE, looped
from evenvoice import Config, Processor
from evenvoice.engine.compiled import stages
from evenvoice.engine.compiled.jit import kernel
from evenvoice.engine.compiled.records import allocate, boxed
from evenvoice.engine.front.frame import Frame
from evenvoice.engine.front.spectra import Spectrum
from evenvoice.engine.stream.processor import front_for
from rigs import Studio, voices


def voice(who, seconds, start=0):
    """One of the two synthetic voices, from `start` seconds into it, with a root mean square of about 1."""
    return looped(voices()[who], round(seconds * RATE), round(start * RATE))


def responses(seed, microphones, tail_db):
    """From one place in a made-up room, as (samples, microphones). The tail is that much over the direct sound."""
    studio = Studio(seed)
    delays = studio.rng.integers(8, size=microphones)
    return np.column_stack([studio.in_room(np.ones(1), tail_db, delay)[: RATE // 2] for delay in delays])


def as_records(z, kind=Spectrum):
    """Complex values, as records that each hold the last axis."""
    records = np.zeros(z.shape[:-1], kind)
    records["real"] = z.real
    records["imag"] = z.imag
    return records


def as_complex(records):
    return records["real"] + 1j * records["imag"]


def gaussian(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def front_of(**fields):
    return front_for(Processor(Config(**fields)), (len(fields["layout"]),))


@kernel
def _each_frame(handle, boxed_frame, spectra, masks):
    frame = boxed_frame[0]
    for n in range(len(spectra)):
        frame.spectra[: frame.microphones] = spectra[n]
        if frame.guided:
            frame.mask = masks[n]
        stages.call(handle, frame)
        spectra[n] = frame.spectra[: frame.microphones]


def through(stage, spectra, masks=None):
    """What a stage makes of `spectra`, which are (frames, microphones)."""
    frame = allocate(Frame)
    frame.microphones = spectra.shape[1]
    frame.guided = masks is not None
    handle = np.zeros(stages.HANDLE, np.intp)
    stage.link(handle)
    out = spectra.copy()
    _each_frame(handle, boxed(frame), out, np.zeros(0, frame.dtype["mask"]) if masks is None else masks)
    return out

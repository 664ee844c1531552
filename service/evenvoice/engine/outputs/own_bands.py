"""Log Mel energies on the model's own bands, and their cepstra. The estimate already holds them."""

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.jit import direct, kernel
from evenvoice.engine.compiled.maths import weigh_rows
from evenvoice.engine.compiled.records import (
    BANDS,
    Box,
    Floats,
    Record,
    allocate,
    boxed,
    fill,
    floats,
    integers,
    layout,
)
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.estimate import Estimates
from evenvoice.engine.speaker.mean import pause_offset
from evenvoice.engine.spectrum.cepstra import mfcc_matrix
from evenvoice.engine.warp import apply, modes
from evenvoice.presets import PRESETS

_WORK = layout(
    bands=integers(),
    cmn=integers(),
    warped=integers(),
    cepstral=integers(),
    pause_offset=floats(BANDS),
    cosines=floats(BANDS, BANDS),
    row=floats(BANDS),
    frame=apply.FRAME,
)


@kernel
def _write(table_box: Box, work_box: Box, estimates: Estimates, out: Floats) -> None:
    warps, work = table_box[0].warp.warps, work_box[0]
    for t, estimate in enumerate(estimates):
        if work.cmn:
            store(work.row, load(estimate.warped) - load(work.pause_offset))
        elif work.warped:  # The mean stays in, so it is warped too.
            store(work.frame.log_energies, load(estimate.clean))
            apply.take_frame(warps, work.frame, estimate.power)
            apply.warp_frame(warps, work.frame, estimate.warp)
            store(work.row, load(work.frame.warped))
        else:
            store(work.row, load(estimate.clean))
        if work.cepstral:
            store(work.row, weigh_rows(work.row, work.cosines, work.bands))
        for d in range(out.shape[1]):
            out[t, d] = work.row[d]


class OwnBands:
    def __init__(self, config: Config, tables: Record, learned: Record) -> None:
        work, bands = allocate(_WORK), PRESETS[config.preset].bands
        work.bands, work.cmn, work.warped = bands, config.cmn, modes.is_warped(config)
        work.cepstral = config.features == "mfcc"
        fill(work.pause_offset, pause_offset(bands))
        fill(work.cosines, mfcc_matrix(bands))
        self._tables, self._work, self._width = boxed(tables), boxed(work), config.dim // (1 + config.deltas)

    def push(self, samples: Floats, estimates: Estimates, last: bool) -> Floats:
        out = np.empty((len(estimates), self._width), np.float32)
        direct[_write](self._tables, self._work, estimates, out)
        return out

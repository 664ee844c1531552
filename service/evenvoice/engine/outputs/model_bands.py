"""The default output: MFCCs or log Mel energies on the model's own bands, which the estimate already holds."""

from evenvoice.config import Config, why_unwarped
from evenvoice.engine.compiled.maths import weigh_rows
from evenvoice.engine.compiled.records import BANDS, Floats, Record, allocate, floats, integers, layout
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.compiled.stages import FLOATS, Binding, stage
from evenvoice.engine.estimate import Queue, clean, clean_mean
from evenvoice.engine.model.tables import ModelTables
from evenvoice.engine.warp import apply

_MEMORY = layout(cmn=integers(), warped=integers(), cepstral=integers(), row=floats(BANDS), frame=apply.WarpFrame)


@stage(Queue, FLOATS)
def render(tables: ModelTables, memory: Record, _learned: Record, queue: Queue, out: Floats) -> None:
    estimate = queue.frames[queue.oldest]
    warps = tables.warp.warps
    if memory.cmn:
        store(memory.row, clean(estimate) - clean_mean(estimate) + load(estimate.warp_gain) - load(tables.pause_offset))
    elif memory.warped:  # `warp_gain` was found with the mean removed. Here the mean stays in, and is warped too.
        store(memory.frame.log_energies, clean(estimate))
        apply.take_frame(warps, memory.frame, estimate.power)
        apply.warp_frame(warps, memory.frame, estimate.warp)
        store(memory.row, load(memory.frame.warped))
    else:
        store(memory.row, clean(estimate))
    if memory.cepstral:
        store(memory.row, weigh_rows(memory.row, tables.mfcc, warps.bands))
    for d in range(len(out)):
        out[d] = memory.row[d]


def bind(config: Config, tables: ModelTables, _learned: Record) -> Binding:
    memory = allocate(_MEMORY)
    memory.cmn = config.cmn
    memory.warped = not why_unwarped(config)
    memory.cepstral = config.features == "mfcc"
    return Binding(render, tables, memory)

"""The output of a second processor, which hears one microphone of an array and tells the beamformer what is speech."""

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, Record, field
from evenvoice.engine.compiled.simd import load, store
from evenvoice.engine.compiled.stages import FLOATS, Binding, stage
from evenvoice.engine.enhance import mask
from evenvoice.engine.estimate import Queue
from evenvoice.engine.front.beamformer import Mask
from evenvoice.presets import PRESETS

WIDTH = field(Mask).itemsize // 4  # Floats in a row.


@stage(Queue, FLOATS)
def _render(tables: Record, memory: Record, learned: Record, queue: Queue, out: Floats) -> None:
    row, estimate = out.view(Mask)[0], queue.frames[queue.oldest]
    store(row.speech, mask.speech_share(tables, memory, queue))
    store(row.focus, load(estimate.focus_mask))
    row.talking = estimate.frame_speech


def bind(config: Config, tables: Record, learned: Record) -> Binding:
    return mask.bind(config, PRESETS[config.preset], tables.analysis.usual_channel)._replace(stage=_render)

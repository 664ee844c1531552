"""The engine's own estimates, as a feature output, so that a network trains on just what it will meet."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config, preset_of
from evenvoice.engine.compiled.records import Floats, Record, allocate, layout
from evenvoice.engine.compiled.stages import FLOATS, Binding, stage
from evenvoice.engine.enhance import focus_inputs, input_features
from evenvoice.engine.estimate import Estimate, Queue
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import processor_on, push_together

_ROW = layout(estimate=Estimate, inputs=focus_inputs.FocusInputs)


@stage(Queue, FLOATS)
def _render(tables: Record, inputs: Record, learned: Record, queue: Record, out: Floats) -> None:
    row, estimate = out.view(_ROW)[0], queue.frames[queue.oldest]
    input_features.advance(tables.axis, inputs.features, queue)
    input_features.set_mask_inputs(tables, inputs.features, estimate)
    focus_inputs.set_frame_inputs(tables, inputs, estimate)
    row.estimate, row.inputs = estimate, inputs


def estimates_of(samples: Floats, learned: Record, warp: Any = "none", **fields: Any) -> tuple[NDArray[Any], ...]:
    """Each frame's estimate and the networks' inputs, for an utterance on the int16 scale.

    `fields` are a config's, and there is no warp unless they ask for one.
    """
    config, width = Config(warp=warp, **fields), _ROW.itemsize // np.float32().itemsize
    output = Binding(_render, input_features.tables_of(preset_of(config)), allocate(focus_inputs.FocusInputs))
    processor = processor_on(config, model_for(config), learned, (lambda *_: output, width))
    parts = push_together([processor], [samples.astype(np.float32)])[0], processor.flush()
    rows = Frames.join(parts).features.view(_ROW)[:, 0]
    return rows["estimate"], rows["inputs"]

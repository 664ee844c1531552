"""The engine's own estimates, as a feature output, so that a network trains on just what it will meet."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, Record
from evenvoice.engine.compiled.stages import FLOATS, Binding, stage
from evenvoice.engine.estimate import ESTIMATE, QUEUE
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.stream.batch import Stream

Estimates: TypeAlias = NDArray[Any]


@stage(QUEUE, FLOATS)
def _render(tables: Record, memory: Record, learned: Record, queue: Record, out: Floats) -> None:
    out.view(ESTIMATE)[0] = queue.frames[queue.oldest]


def estimates_of(samples: Floats, learned: Record, warp: Any = "none", **fields: Any) -> Estimates:
    """For an utterance on the int16 scale. `fields` are a config's, and there is no warp unless they ask for one."""
    config, width = Config(warp=warp, **fields), ESTIMATE.itemsize // np.float32().itemsize
    stream = Stream(config, model_for(config), learned, lambda _, tables, __: Binding(_render, tables, tables), width)
    return stream.push(samples.astype(np.float32), True).features.view(ESTIMATE)[:, 0]

"""Keep Python's garbage collector from stalling live streams."""

import asyncio
import gc

from evenvoice.presets import Seconds
from evenvoice.server.worker.capacity import MIN_LIMIT, Capacity

# A full collection finds little, and stalls every stream, for 0.1 s if there are 700. So under load it runs this many
# times less often, which is once in some thousands of connections.
_THRESHOLD_FACTOR = 20
_CHECK_INTERVAL: Seconds = 0.2  # Between two looks at the load. Full collections are much further apart.


async def space_out_collections(capacity: Capacity) -> None:
    young, older, full = gc.get_threshold()
    while True:
        gc.set_threshold(young, older, full if len(capacity.started) < MIN_LIMIT else _THRESHOLD_FACTOR * full)
        await asyncio.sleep(_CHECK_INTERVAL)

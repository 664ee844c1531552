"""Real-time streams on one worker, over loopback, for docs/speed.md. Run it on an idle machine.

Chunks are sent on a fixed schedule, and each is timed from when it was due, so a stall cannot hide.
"""

import asyncio
import gc
import resource
import time
from collections import deque

import numpy as np
import psutil
import soundfile
import uvloop
from websockets.asyncio.client import ClientConnection, connect

from benchmarks.corpora import RATE, root
from benchmarks.pages import publish, table
from benchmarks.servers import serving

COUNTS = (20, 200, 400, 600, 1000)
CHUNK, SECONDS = 0.1, 12


async def _receive(socket: ClientConnection, due: deque[float], delays: list[float], expected: int) -> None:
    """Each chunk is long enough to be answered by exactly one binary message."""
    while expected:
        if isinstance(await socket.recv(), bytes):
            delays.append(time.monotonic() - due.popleft())
            expected -= 1


async def _load(address: str, worker: psutil.Process, count: int, chunks: list[bytes]) -> list[str]:
    url, ticks, delays = f"ws://{address}/v1/stream?sample_rate={RATE}", round(SECONDS / CHUNK), []
    idle = worker.memory_info().rss
    sockets = [await connect(url, proxy=None, compression=None, ping_interval=None) for _ in range(count)]
    queues: list[deque[float]] = [deque() for _ in sockets]
    readers = [asyncio.create_task(_receive(s, q, delays, ticks)) for s, q in zip(sockets, queues, strict=True)]
    began, used = time.monotonic(), sum(worker.cpu_times()[:2])
    for turn in range(ticks * count):
        due, (tick, stream) = began + turn * CHUNK / count, divmod(turn, count)
        if due > time.monotonic() or not turn % 16:
            await asyncio.sleep(max(due - time.monotonic(), 0))
        queues[stream].append(min(due, time.monotonic()))
        await sockets[stream].send(chunks[(tick + 37 * stream) % len(chunks)])
    async with asyncio.timeout(120):
        await asyncio.gather(*readers)
    busy = (sum(worker.cpu_times()[:2]) - used) / (time.monotonic() - began)
    kilobytes = (worker.memory_info().rss - idle) / count / 1000
    await asyncio.gather(*(socket.close() for socket in sockets))
    median, p99 = 1000 * np.quantile(delays, [0.5, 0.99])
    return [str(count), f"{median:.1f}", f"{p99:.1f}", f"{busy:.0%}", f"{kilobytes:.0f}"]


def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    x = np.concatenate(
        [soundfile.read(path, dtype="int16")[0] for path in sorted((root() / "librispeech-dev").rglob("*.flac"))]
    )
    chunks, rows = [row.tobytes() for row in x[: len(x) // 1600 * 1600].reshape(-1, 1600)], []
    gc.disable()  # The generator's own pauses would count against the service.
    for count in COUNTS:
        with serving() as (address, pid):
            rows.append(uvloop.run(_load(address, psutil.Process(pid), count, chunks)))
    publish("speed.md", "load", table(["streams", "median, ms", "p99, ms", "of a core", "kB per stream"], rows))


if __name__ == "__main__":
    main()

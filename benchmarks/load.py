"""Real-time streams on one worker, over loopback, for docs/speed.md. Run it on an idle machine.

Chunks are sent on a fixed schedule, and each is timed from when it was due, so a stall cannot hide.
"""

import asyncio
import gc
import os
import resource
import tempfile
import time
from collections import deque
from functools import cache
from typing import NamedTuple

import numpy as np
import picows
import psutil
import soundfile
import soxr
import uvloop

from benchmarks import peers
from benchmarks.corpora import root
from benchmarks.pages import publish, table
from benchmarks.servers import serving
from benchmarks.signals import RATE, encoded
from benchmarks.speed import CHUNK, ONLY_AVX2, fastest

SECONDS = 12  # For which all the streams run.
ON_TIME_MS = 50  # The most that the p99 may be.
_STEP = 1.12  # Between the numbers of streams that are tried.


class Traffic(NamedTuple):
    name: str
    query: str
    seconds: float  # Of a chunk.
    unanswered: int  # Chunks at the start that are too short to bring anything out.
    first_try: float  # Streams, as a share of those for which one core could compute plain MFCCs.


_CALL = "preset=telephone&sample_rate=8000&encoding=mulaw&output=audio&target=neural"
FEATURES = Traffic("features, 100 ms chunks", f"sample_rate={RATE}", 0.1, 0, 0.5)
CALLS = Traffic("calls, `neural`, 20 ms packets", _CALL, 0.02, 3, 0.16)
NEAR = Traffic("the same with `near`", f"{_CALL}&focus=near", 0.02, 3, 0.11)
_ECHO_FIRST_TRIES = {FEATURES: 1.6, CALLS: 0.4}


@cache
def _chunks(traffic: Traffic) -> list[bytes]:
    x = np.concatenate([soundfile.read(path)[0] for path in sorted((root() / "librispeech-dev").rglob("*.flac"))])
    rate, subtype, width = (8000, "ULAW", 1) if "mulaw" in traffic.query else (RATE, "PCM_16", 2)
    data = encoded(soxr.resample(x, RATE, rate).clip(-1, 1), rate, "RAW", subtype=subtype)
    size = round(traffic.seconds * rate) * width
    return [data[at : at + size] for at in range(0, len(data) - size, size)]


class Caller(picows.WSListener):
    """From its first answer on, it gets one binary message for each chunk."""

    def __init__(self) -> None:
        self.due: deque[float] = deque()
        self.delays: list[float] = []
        self.sent = 0
        self.refused = False

    def on_ws_frame(self, transport: picows.WSTransport, frame: picows.WSFrame) -> None:
        if frame.msg_type == picows.WSMsgType.BINARY and self.due:
            self.delays.append(time.monotonic() - self.due.popleft())
        elif frame.msg_type == picows.WSMsgType.CLOSE:
            self.refused = frame.get_close_code() == picows.WSCloseCode.TRY_AGAIN_LATER
            transport.disconnect()


class Outcome(NamedTuple):
    offered: int
    carried: int
    median: float
    p99: float
    worker: float  # Share of a core, as is the next.
    generator: float
    kilobytes: float

    @property
    def holds(self) -> bool:
        return self.carried == self.offered and self.p99 < ON_TIME_MS

    def cells(self) -> list[str]:
        counts, delays = (self.offered, self.carried), (self.median, self.p99)
        return [*map(str, counts), *(f"{ms:.1f}" for ms in delays), f"{self.worker:.0%}", f"{self.generator:.0%}"]


async def _offer(address: str, worker: psutil.Process, traffic: Traffic, count: int, ramp: float, skip: int) -> Outcome:
    """The callers start to talk over `ramp` seconds, and all then go on for `SECONDS`.

    They start in a shuffled order. In the order of sending, those who got in would all send in one part of each period.
    """
    starts = np.random.default_rng(0).permutation(np.linspace(0, ramp, count, endpoint=False)).tolist()
    chunks = _chunks(traffic)
    ticks = round((ramp + SECONDS) / traffic.seconds)
    idle = worker.memory_info().rss
    url = f"ws://{address}/v1/stream?{traffic.query}"
    lines = [await picows.ws_connect(Caller, url, proxy=None) for _ in range(count)]

    def clocks() -> np.ndarray:
        return np.array([sum(worker.cpu_times()[:2]), time.process_time(), time.monotonic()])

    began = time.monotonic()
    for turn in range(ticks * count):
        if turn == round(ramp / traffic.seconds) * count:
            before = clocks()
        due = began + turn * traffic.seconds / count
        tick, n = divmod(turn, count)
        while due > time.monotonic():
            await asyncio.sleep(0.001)
        if not turn % 32:
            await asyncio.sleep(0)
        line, caller = lines[n]
        if tick * traffic.seconds >= starts[n] and not line.is_disconnected:
            line.send(picows.WSMsgType.BINARY, chunks[(tick + 37 * n) % len(chunks)])
            caller.sent += 1
            if caller.sent > skip:
                caller.due.append(due)
    carried = [caller for _, caller in lines if not caller.refused]
    async with asyncio.timeout(120):
        while any(caller.due and not caller.refused for caller in carried):
            await asyncio.sleep(0.01)
    *used, elapsed = clocks() - before
    kilobytes = (worker.memory_info().rss - idle) / count / 1000
    for line, _ in lines:
        line.disconnect(graceful=False)
    median, p99 = 1000 * np.quantile(np.concatenate([caller.delays for caller in carried]), [0.5, 0.99])
    return Outcome(count, len(carried), median, p99, *(np.array(used) / elapsed), kilobytes)


def offer(traffic: Traffic, count: int, *, echo: bool = False, ramp: float = 1) -> Outcome:
    with serving("--max-streams", 100000, module="benchmarks.bare_service" if echo else "evenvoice") as (address, pid):
        skip = 0 if echo else traffic.unanswered
        outcome = uvloop.run(_offer(address, psutil.Process(pid), traffic, count, ramp, skip))
    gc.collect()
    print(traffic.name, *outcome.cells(), flush=True)
    return outcome


def most(traffic: Traffic, count: int, echo: bool = False) -> Outcome:
    """The largest load that is carried on time, going up or down from `count`."""
    outcome = offer(traffic, count, echo=echo)
    while outcome.holds:
        more = offer(traffic, round(outcome.offered * _STEP), echo=echo)
        if not more.holds:
            break
        outcome = more
    while not outcome.holds:
        outcome = offer(traffic, round(outcome.offered / _STEP), echo=echo)
    return outcome


def _plain_mfcc_share() -> float:
    """Of a core, for one stream in 20 ms chunks."""
    x = np.frombuffer(b"".join(_chunks(FEATURES)[:300]), np.int16)
    return fastest({"peer": lambda: peers.kaldi_features(x, CHUNK)})["peer"] / (len(x) / RATE)


def main() -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    gc.disable()  # The generator's own pauses would count against the service.
    rows = []
    echoes = {}
    plain = _plain_mfcc_share()
    for traffic in (FEATURES, CALLS, NEAR):
        full = most(traffic, int(round(traffic.first_try / plain, -1)))
        if traffic in _ECHO_FIRST_TRIES:  # All the calls are the same to it.
            echoes[traffic.seconds] = most(traffic, int(round(_ECHO_FIRST_TRIES[traffic] / plain, -1)), echo=True)
        over = offer(traffic, 2 * full.offered, ramp=10)
        on_time = [full.carried, echoes[traffic.seconds].carried, f"{full.median:.0f}, {full.p99:.0f}"]
        rows.append([traffic.name, *on_time, f"{over.carried}, {over.p99:.0f}", f"{full.kilobytes:.0f}"])
    header = ["traffic", "streams on time", "the bare server's", "median and p99, ms"]
    publish("speed.md", "capacity", table([*header, "offered twice that: carried, and p99", "kB a stream"], rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as kernels:
        os.environ |= ONLY_AVX2 | {"NUMBA_CACHE_DIR": kernels}  # For the servers.
        main()

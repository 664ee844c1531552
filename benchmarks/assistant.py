"""How soon a command is answered over Wyoming beside a television, for docs/results.md. About ten minutes.

The client streams in real time until it is answered, as Home Assistant does when a service ends the turn itself.
"""

import asyncio
import math
import time

import numpy as np
import soundfile
from wyoming.asr import Transcript
from wyoming.audio import AudioChunk, AudioStart
from wyoming.client import AsyncTcpClient
from wyoming.vad import VoiceStopped

from benchmarks import agents
from benchmarks.corpora import Condition, bystanders, positions
from benchmarks.pages import publish, table
from benchmarks.servers import free_port, serving
from benchmarks.signals import RATE, amplitude
from evenvoice.engine.front.samples import to_int16
from evenvoice.evaluation.mixing import add_room

_CHUNK = 512  # Samples, as from an ESPHome satellite.
_LEAD_IN = RATE // 2
_LEVEL = 0.03  # Of the talker's speech.
_HISS = 2e-4
_IN_TIME = 2.0  # Seconds.


def command(index: int, take: np.ndarray, television_db: float) -> tuple[np.ndarray, float]:
    """16 s of sound, and the second at which the talker's last word ends."""
    near, far = positions(index)
    start, end = agents.turn_in(take)
    talker = add_room([np.pad(take[start:end], (_LEAD_IN, 16 * RATE - _LEAD_IN - end + start))], near)[0]
    television = add_room([np.resize(bystanders()[index % len(bystanders())], len(talker))], far)[0]
    gain = _LEVEL / talker[_LEAD_IN:][: end - start].std()
    x = gain * talker + television * _LEVEL * amplitude(television_db) / television.std()
    x += np.random.default_rng(index).normal(0, _HISS, len(x))
    return to_int16(x), (_LEAD_IN + end - start) / RATE


async def _times(client: AsyncTcpClient) -> tuple[float, float]:
    """Of `voice-stopped`, or else of the transcript; and of the transcript."""
    stopped = math.inf
    while True:
        event = await client.read_event()
        if Transcript.is_type(event.type):
            break
        if VoiceStopped.is_type(event.type):
            stopped = time.monotonic()
    return min(stopped, time.monotonic()), time.monotonic()


async def answered_at(port: int, x: np.ndarray) -> np.ndarray:
    async with AsyncTcpClient("127.0.0.1", port) as client:
        await client.write_event(AudioStart(RATE, 2, 1).event())
        began = time.monotonic()
        answer = asyncio.create_task(_times(client))
        for end in range(_CHUNK, len(x), _CHUNK):
            until_due = max(began + end / RATE - time.monotonic(), 0)
            await asyncio.wait([answer], timeout=until_due)
            if answer.done():
                break
            await client.write_event(AudioChunk(RATE, 2, 1, x[end - _CHUNK : end].tobytes()).event())
        return np.subtract(await answer, began)


def main() -> None:
    shortest = (
        sorted(utterances, key=lambda u: soundfile.info(u.path).frames)[:2]
        for utterances, _ in Condition.named("w-clean").speakers()
    )
    takes = [soundfile.read(u.path)[0] for pair in shortest for u in pair]
    port = free_port()
    rows = []
    with serving("--wyoming-port", str(port), "--wyoming-endpointing", "--focus", "near"):
        for name, decibels in ("off", -np.inf), ("18 dB under the talker", -18), ("12 dB under the talker", -12):
            commands = (command(index, take, decibels) for index, take in enumerate(takes))
            ends, answers = np.array([asyncio.run(answered_at(port, x)) - end for x, end in commands]).T
            counts = (f"{np.sum(each)} of {len(ends)}" for each in (ends > _IN_TIME, ends < 0))
            rows.append([name, f"{np.median(ends):.1f}", *counts, f"{np.median(answers):.1f}"])
    header = ["the television is", "turn ends, median s", f"over {_IN_TIME:g} s", "too early", "transcript, median s"]
    publish("results.md", "assistant", table(header, rows))


if __name__ == "__main__":
    main()

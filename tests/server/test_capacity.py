"""A worker that is full refuses new streams, and keeps those that it has."""

import json
import sys
import time
from contextlib import ExitStack, suppress

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed

from evenvoice.server.errors import BusyError
from evenvoice.server.worker import capacity
from evenvoice.server.worker.capacity import Capacity, weight_of
from support import Server, Transcript, converse, eventually, pieces, process

SLOW_MACHINE = """
import time
from evenvoice.cli.main import main
from evenvoice.engine.mono import MonoProcessor

def plan(self, samples, last, from_source, plan=MonoProcessor._plan):
    until = time.thread_time() + samples / 16000 / 40
    while time.thread_time() < until:
        pass
    return plan(self, samples, last, from_source)

MonoProcessor._plan = plan
main()
"""
"""One that carries 40 streams at the very most."""


class Caller:
    gone = False

    def shed(self):
        self.gone = True


def after_a_second(worker, callers, *, heard, used, behind=False):
    """Returns the callers, who have all begun to talk."""
    callers = [Caller() for _ in range(callers)]
    for caller in callers:
        worker.begin(caller)
    worker.audio_seconds = heard
    worker.update_limit(1, used, behind)
    return callers


@pytest.mark.parametrize(
    ("callers", "heard", "used", "admits"),
    [(400, 400, 0.45, True), (400, 400, 0.75, True), (400, 400, 0.95, False), (30, 1500, 1, True), (2, 0, 1, True)],
    ids=["half full", "nearly full", "full", "files sent at full speed", "a stall"],
)
def test_a_stream_is_admitted_if_there_is_time_for_it(callers, heard, used, admits):
    worker, admitted = Capacity(), False
    callers = after_a_second(worker, callers, heard=heard, used=used)
    with suppress(BusyError):
        worker.admit()
        admitted = True
    assert admitted == admits and not any(caller.gone for caller in callers)


def test_an_array_counts_as_the_several_streams_that_it_costs():
    worker, array, weight = Capacity(), Caller(), weight_of("NMMMMR")
    worker.limit = weight + 1
    worker.begin(array, weight)
    worker.begin(Caller(), weight_of(None))
    assert worker.active == weight + 1 > weight_of("MMMM") > weight_of("MR") > 1
    worker.end(array)
    worker.begin(Caller())
    with pytest.raises(BusyError):
        worker.begin(array, weight)


def test_the_dearer_streams_of_a_light_load_do_not_hold_the_limit_down():
    worker = Capacity()
    for load in np.linspace(0.2, 0.8, 21):  # As measured: the load is a fixed share, and then a part for each stream.
        heard = 1000 * (load - 0.18)
        after_a_second(worker, round(heard) - worker.active, heard=heard, used=load)
    assert 650 < worker.limit < 720  # At 720 the load would be the target's.


def mostly_quiet(talking):
    """A worker and its 1,000 callers, of whom only the first still talk."""
    worker = Capacity()
    callers = after_a_second(worker, 1000, heard=0, used=0)
    worker.mark_quiet()
    for caller in callers[:talking]:
        worker.mark_active(caller)
    worker.mark_quiet()
    return worker, callers


def test_streams_that_have_fallen_quiet_do_not_count():
    worker, callers = mostly_quiet(talking=250)
    after_a_second(worker, 0, heard=300, used=0.9)
    worker.admit()
    assert worker.limit < 600 and not any(caller.gone for caller in callers)


def test_a_quiet_stream_is_not_sent_away():
    worker, callers = mostly_quiet(talking=500)
    after_a_second(worker, 0, heard=500, used=1, behind=True)
    assert callers[499].gone and not any(caller.gone for caller in callers[500:])


def test_only_the_newest_are_sent_away_and_none_past_its_trial(monkeypatch):
    crowd = after_a_second(Capacity(), 1000, heard=500, used=0.4, behind=True)
    assert [caller.gone for caller in crowd] == [False] * 360 + [True] * 640
    monkeypatch.setattr(capacity, "_SHEDDABLE_AGE", -1)
    assert not any(caller.gone for caller in after_a_second(Capacity(), 1000, heard=500, used=1, behind=True))


def test_at_twice_its_capacity_a_worker_turns_the_newest_away_and_then_opens_again(tmp_path, speech):
    chunks = pieces(speech[:48000].tobytes(), 3200)
    with Server(tmp_path, program=[sys.executable, "-c", SLOW_MACHINE]) as slow, ExitStack() as held:
        sockets = [held.enter_context(slow.connect(max_queue=None)) for _ in range(80)]
        began = time.monotonic()
        for tick, message in enumerate([*chunks, json.dumps({"type": "end"})]):
            time.sleep(max(began + tick / 10 - time.monotonic(), 0))
            for socket in sockets if tick > 3 else sockets[:10]:
                with suppress(ConnectionClosed):
                    socket.send(message)
        heard = [Transcript(socket) for socket in sockets]
        assert {each.binary for each in heard[:10]} == {process(speech[:48000]).features.tobytes()}
        refused = [each for each in heard if each.code != 1000]
        assert 40 <= len(refused) <= 60
        assert {(each.code, each.of("error")[0]["kind"]) for each in refused} == {(1013, "busy")}
        eventually(lambda: converse(slow, chunks[:1]).code == 1000)

import subprocess
import sys

import pytest

from evenvoice.cli.parallel import results_of

_DIES_WITH_MUCH_WAITING = """
import os, sys, time
from evenvoice.cli.parallel import results_of
from evenvoice.errors import DataError

def work(n):
    time.sleep(1)
    if n == 0:
        os._exit(1)

sys.setswitchinterval(1e-5)  # So that the pool's thread and this one take turns while the futures are failed.
try:
    with results_of(work, range(40000), 2, may_fork=True) as results:
        list(results)
except DataError as error:
    print(error)
"""


@pytest.mark.parametrize("count", [0, 1, 2, 1003])
def test_every_result_comes_in_order(count):
    with results_of(lambda n: n * n, range(count), 2, may_fork=True) as results:
        assert list(results) == [n * n for n in range(count)]


@pytest.mark.skipif(sys.platform != "linux", reason="Workers are forked on Linux only.")
def test_a_worker_that_dies_with_much_work_waiting_ends_the_command():
    done = subprocess.run(
        [sys.executable, "-c", _DIES_WITH_MUCH_WAITING], capture_output=True, text=True, timeout=60, check=True
    )
    assert "worker process died" in done.stdout
    assert not done.stderr

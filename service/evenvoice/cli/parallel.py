"""Share work out over the cores.

Threads contend for the GIL while they decode, so two do the work of one and a half. Where it is safe, the workers
are therefore forked. They inherit the compiled kernels and the work itself, so neither has to be sent to them.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

from evenvoice.errors import DataError

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_CHUNK_ITEMS = 8  # A chunk is the items that a worker is handed at once.
_MIN_CHUNKS_PER_WORKER = 50  # Chunks grow only while there are about this many, so that the workers finish together.
_inherited: list[Callable[[int], Any]] = []


@cache
def sharing() -> Any:
    """Where to get a `Lock`, an `Event` or a `Semaphore` that all workers see."""
    if sys.platform == "linux":
        with suppress(OSError):
            forking = multiprocessing.get_context("fork")
            forking.Lock()  # This raises in a container that has no shared memory.
            return forking
    return threading


def _inherit(work: Callable[[int], Any]) -> None:
    def exit_with_parent(parent: Any) -> None:
        parent.join()
        os._exit(1)

    _inherited.append(work)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent alone answers Ctrl-C.
    threading.Thread(target=exit_with_parent, args=(multiprocessing.parent_process(),), daemon=True).start()


def _work_on(indices: range) -> list[Any]:
    return [_inherited[0](index) for index in indices]


def _share_out(pool: Executor, count: int, jobs: int) -> Iterator[Any]:
    """`pool.map` is avoided: it cancels its futures while a broken pool fails them, which hangs on Python 3.11."""
    at_once = min(1 + count // (_MIN_CHUNKS_PER_WORKER * jobs), _MAX_CHUNK_ITEMS)
    due = deque(pool.submit(_work_on, range(count)[first : first + at_once]) for first in range(0, count, at_once))
    return (result for _ in range(len(due)) for result in due.popleft().result())


@contextmanager
def results_of(
    work: Callable[[Item], Result], items: Sequence[Item], jobs: int, *, may_fork: bool
) -> Iterator[Iterator[Result]]:
    """Yield the results in order. A forked worker's changes to memory are lost. Leaving waits for running items."""
    jobs = min(jobs, len(items))
    forks = may_fork and jobs > 1 and sharing() is not threading
    pool: Executor = (
        ProcessPoolExecutor(jobs, sharing(), _inherit, (lambda index: work(items[index]),))
        if forks
        else ThreadPoolExecutor(max(jobs, 1))
    )
    try:
        yield _share_out(pool, len(items), jobs) if forks else pool.map(work, items)
    except BrokenExecutor:
        raise DataError("A worker process died. Check the free memory, or use fewer with -j.") from None
    finally:
        pool.shutdown(cancel_futures=True)

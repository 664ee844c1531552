"""Load the kernels from the cache, or compile them into it, before any audio waits on them.

Compiling is done by two child processes. They use a second core, they leave the caller's threads the interpreter,
and they take the compiler's memory with them when they end.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace

import numpy as np
from numba.core import event

from evenvoice.config import Config
from evenvoice.engine.chain import Chain
from evenvoice.engine.compiled.jit import has_cache
from evenvoice.engine.compiled.linking import NotCompiledError, loading_only
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.state import import_state
from evenvoice.presets import PRESETS

_NOTICE = "Compiling the kernels. This takes up to half a minute, once."
_EVERY_KERNEL = (
    Config(target="neural", focus="near"),
    Config(features="scale-cepstrum", deltas=1, audio=True, sample_rate=8000),
    *(Config(preset=name) for name in PRESETS),  # type: ignore[arg-type]
)
_ENOUGH = np.zeros(1600, np.int16)  # Samples that make a few frames, at any usual rate.

_one_at_a_time = threading.Lock()


class _FirstCompilation(event.Listener):  # type: ignore[misc]
    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._told = tell, False

    def on_start(self, _: object) -> None:
        if not self._told:
            self._told = True
            self._tell(_NOTICE)

    def on_end(self, _: object) -> None:
        pass


def compiling_notice(tell: Callable[[str], None]) -> AbstractContextManager[object]:
    """Explain the wait, if the block finds that a kernel is not in the cache."""
    return event.install_listener("numba:compile", _FirstCompilation(tell))


def warm_up(*configs: Config) -> None:
    """Return once the kernels of `configs` are loaded. With none given, load every kernel and each shipped model."""
    configs = configs or _EVERY_KERNEL
    try:
        with loading_only():
            _run(configs)
    except NotCompiledError:
        with _one_at_a_time:
            if has_cache():
                _compile_in_children(configs)
            _run(configs)  # If a child has failed, this compiles what it left.


def _chain(config: Config) -> Chain:
    return Chain(config, model_for(config), import_state(None, config.preset))


def _run(configs: Sequence[Config]) -> None:
    for config in configs:
        _chain(config).process(_ENOUGH)


def _compile_in_children(configs: Sequence[Config]) -> None:
    """One child begins with the first config's pipeline, and the other with all the outputs."""
    shipped = [replace(config, model=None) for config in configs]
    command = [sys.executable, "-P", "-c", f"from {__name__} import _work_as_child; _work_as_child()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    with suppress(OSError), ExitStack() as stack:
        children = []
        for job in (([], shipped[:1]), (shipped, shipped[1:])):
            child = subprocess.Popen(command, stdin=pipe, stdout=nowhere, stderr=nowhere, env=environment, bufsize=0)
            children.append(stack.enter_context(child))
            pickle.dump(job, child.stdin)  # type: ignore[arg-type]
        for child in children:
            child.wait()


def _work_as_child() -> None:
    """Its standard input closes if the parent ends, and then so does the child."""

    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    outputs, whole = pickle.load(sys.stdin.buffer)
    threading.Thread(target=follow_parent, daemon=True).start()
    for config in outputs:
        _chain(config)._load_outputs()
    _run(whole)
    os._exit(0)  # Freeing the compiler's objects would take a second.

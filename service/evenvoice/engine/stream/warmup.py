"""Load the kernels from the cache, or compile them into it, before any audio waits on them.

Compiling is done by two child processes. They use a second core, they leave the caller's threads the interpreter,
and they take the compiler's memory with them when they end.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from evenvoice.config import Config, stated_layout
from evenvoice.engine.compiled.cache import NotCompiledError, is_writable, loading_only
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.engine.stream.processor import Processor, front_for, processor_on
from evenvoice.engine.stream.state import import_state
from evenvoice.presets import PRESETS, Seconds

_NOTICE = "Compiling the kernels. This takes up to a minute, once."
_EVERY_KERNEL = (
    Config(target="neural", focus="near", layout="MMR"),
    Config(features="scale-cepstrum", deltas=1, audio=True, target="classic", sample_rate=8000),
    *(Config(preset=name) for name in PRESETS),  # type: ignore[arg-type]
)
_ENOUGH = 1600  # Samples that make a frame, at any usual rate.
_PATIENCE: Seconds = 900  # With the children. A Raspberry Pi takes a few minutes.

_one_at_a_time = threading.Lock()
_loaded: set[tuple[str | None, str, bool, bool]] = set()


def warm_up(*configs: Config, tell: Callable[[str], None] = lambda notice: None) -> None:
    """Return once the kernels of `configs` are loaded. With none given, load every kernel and each shipped model.

    If they have to be compiled, `tell` is given a notice that explains the wait.
    """
    configs = configs or _EVERY_KERNEL
    if not are_cached(configs):
        tell(_NOTICE)
        with _one_at_a_time:
            # Another thread may have compiled them meanwhile. A frozen or embedded Python can start no child.
            if is_writable() and sys.executable and not hasattr(sys, "frozen") and not are_cached(configs):
                _compile_in_children(configs)
            _run(configs)  # If a child has failed, this compiles what it left.


def warm_up_once(config: Config, tell: Callable[[str], None] = lambda notice: None) -> None:
    """`warm_up`, unless this kind of config has its large kernels loaded. A small one loads when first called."""
    if (kind := (config.target, config.focus, config.audio, bool(config.layout))) not in _loaded:
        warm_up(config, tell=tell)
        _loaded.add(kind)


def _processor(config: Config) -> Processor:
    return processor_on(config, model_for(config), import_state(None, config.preset))


def _run(configs: Sequence[Config]) -> None:
    for config in configs:
        _run_front(config)
        _processor(config).process(np.zeros((_ENOUGH, len(stated_layout(config.layout) or "M")), np.float32))


def _run_front(config: Config) -> None:
    """With any layout, the survey may come to need each of the front's kernels."""
    if config.layout or config.sample_rate not in (None, config.output_rate):
        at_rate(np.zeros(_ENOUGH, np.float32), 48000, config.output_rate)
        front = front_for(_processor(replace(config, layout=config.layout and "MMR")), (3,) if config.layout else ())
        assert front
        front.push(np.zeros((_ENOUGH, len(front.stated)), np.float32), True)
        if front.echo:
            front.echo.forget_delay()
    if config.layout:
        _processor(Config(preset=PRESETS[config.preset].model))  # type: ignore[arg-type]


def are_cached(configs: Sequence[Config]) -> bool:
    """If they are, their kernels are now loaded."""
    with suppress(NotCompiledError), loading_only():
        _run(configs)
        return True
    return False


def _compile_in_children(configs: Sequence[Config]) -> None:
    """One child compiles `pipeline.advance`, which is the largest kernel, and the other all the other stages."""
    command = [sys.executable, "-P", "-c", f"from {__name__} import _work_as_child; _work_as_child()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    with suppress(OSError, subprocess.TimeoutExpired), ExitStack() as stack:
        children = []
        for job in ([], [replace(config, model=None) for config in configs]):
            child = subprocess.Popen(command, stdin=pipe, stdout=nowhere, stderr=nowhere, env=environment, bufsize=0)
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
            pickle.dump((os.getpid(), job), child.stdin)  # type: ignore[arg-type]
        for child in children:
            child.wait(_PATIENCE)


def _work_as_child() -> None:
    """A child that is sent no configs compiles `advance`. It ends if the parent does."""
    import psutil

    def follow_parent() -> None:  # By polling: on Windows, a thread that waits on stdin would block the imports.
        with suppress(psutil.Error):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    parent, configs = pickle.load(sys.stdin.buffer)
    threading.Thread(target=follow_parent, daemon=True).start()
    for config in configs:
        # This links every stage but `pipeline.advance`, which waits for the first push.
        _processor(config)
        _run_front(config)
    if not configs:
        _processor(Config()).flush()
    os._exit(0)  # Freeing the compiler's objects would take a second.

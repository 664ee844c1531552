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
from subprocess import DEVNULL, PIPE

import numpy as np

from evenvoice.config import Config, stated_layout, with_defaults
from evenvoice.engine.compiled.cache import NotCompiledError, is_writable, loading_only
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.engine.model.lookup import model_for
from evenvoice.engine.spectrum.resample import at_rate
from evenvoice.engine.stream.core import Core
from evenvoice.engine.stream.state import import_state
from evenvoice.presets import PRESETS, Seconds

_NOTICE = "Compiling the kernels. This takes up to a minute, once."
_FULL_LAYOUT = "MMR"  # An array with a reference, which needs every stage of the front.
_EVERY_KERNEL = (
    Config(target="neural", focus="near", layout=_FULL_LAYOUT),
    Config(features="scale-cepstrum", deltas=1, audio=True, target="classic", sample_rate=8000),
    *(Config(preset=name) for name in PRESETS),  # type: ignore[arg-type]
)
_TRIAL_SAMPLES = 1600  # Enough to make a frame, at any usual rate.
_TRIAL_RATE = 48000  # Any rate that has to be resampled.
_CHILD_TIMEOUT: Seconds = 900  # A Raspberry Pi takes a few minutes.
_PARENT_POLL: Seconds = 0.2

_one_at_a_time = threading.Lock()
_loaded: set[tuple[str | None, str, bool, bool]] = set()


def warm_up(*configs: Config, tell: Callable[[str], None] = lambda notice: None) -> None:
    """Return once the kernels of `configs` are loaded. With none given, load every kernel and each shipped model.

    If they have to be compiled, `tell` is given a notice that explains the wait.
    """
    configs = configs or _EVERY_KERNEL
    if are_cached(configs):
        return
    tell(_NOTICE)
    with _one_at_a_time:
        can_start_child = sys.executable and not hasattr(sys, "frozen")  # A frozen or embedded Python cannot.
        if is_writable() and can_start_child and not are_cached(configs):  # Another thread may have compiled them.
            _compile_in_children(configs)
        _exercise(configs)  # If a child has failed, this compiles what it left.


def warm_up_once(config: Config, tell: Callable[[str], None] = lambda notice: None) -> None:
    """`warm_up`, unless this kind of config has its large kernels loaded. A small one loads when first called."""
    kind = (config.target, config.focus, config.audio, bool(config.layout))
    if kind not in _loaded:
        warm_up(config, tell=tell)
        _loaded.add(kind)


def are_cached(configs: Sequence[Config]) -> bool:
    """Whether all the kernels of `configs` are in the cache. If so, they are now loaded."""
    with suppress(NotCompiledError), loading_only():
        _exercise(configs)
        return True
    return False


def _new_core(config: Config) -> Core:
    return Core(with_defaults(config), model_for(config), import_state(None, config.preset))


def _exercise(configs: Sequence[Config]) -> None:
    """Call every kernel that the configs need, on a moment of silence."""
    for config in configs:
        _exercise_front(config)
        channels = len(stated_layout(config.layout) or "M")
        core = _new_core(config)
        core.push(on_int16_scale(np.zeros((_TRIAL_SAMPLES, channels), np.float32)))
        core.flush()


def _exercise_front(config: Config) -> None:
    """With any layout, the survey may come to need each of the front's kernels."""
    if not config.layout and config.sample_rate in (None, config.output_rate):
        return
    at_rate(np.zeros(_TRIAL_SAMPLES, np.float32), _TRIAL_RATE, config.output_rate)
    core = _new_core(replace(config, layout=config.layout and _FULL_LAYOUT))
    front = core.open((len(_FULL_LAYOUT),) if config.layout else (), core.rate)
    assert front
    front.push(np.zeros((_TRIAL_SAMPLES, len(front.stated)), np.float32), True)
    if front.echo:
        front.echo.forget_delay()
    if config.layout:  # The front's guide is a processor with the model's own preset.
        _new_core(Config(preset=PRESETS[config.preset].model))  # type: ignore[arg-type]


def _compile_in_children(configs: Sequence[Config]) -> None:
    """One child compiles `pipeline.advance`, which is the largest kernel, and the other all the other stages."""
    command = [sys.executable, "-P", "-c", f"from {__name__} import _work_as_child; _work_as_child()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with suppress(OSError, subprocess.TimeoutExpired), ExitStack() as stack:
        children = []
        for job in ([], [replace(config, model=None) for config in configs]):
            child = subprocess.Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, env=environment, bufsize=0)
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
            pickle.dump((os.getpid(), job), child.stdin)  # type: ignore[arg-type]
        for child in children:
            child.wait(_CHILD_TIMEOUT)


def _work_as_child() -> None:
    """A child that is sent no configs compiles `advance`. It ends if the parent does."""
    import psutil

    def follow_parent() -> None:  # By polling: on Windows, a thread that waits on stdin would block the imports.
        with suppress(psutil.Error):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(_PARENT_POLL)
        os._exit(1)

    parent, configs = pickle.load(sys.stdin.buffer)
    threading.Thread(target=follow_parent, daemon=True).start()
    for config in configs:
        # This links every stage but `pipeline.advance`, which waits for the first push.
        _new_core(config)
        _exercise_front(config)
    if not configs:
        _new_core(Config()).flush()
    os._exit(0)  # Freeing the compiler's objects would take a second.

"""The first start: who compiles the kernels, and that `warm-up` leaves none to compile."""

from contextlib import nullcontext

import pytest

from evenvoice import EvenvoiceError, cpu
from support import command, python


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_after_warm_up_no_config_compiles_anything():
    assert command("warm-up").returncode == 0
    python("""
import itertools, numpy as np
from evenvoice import Config, Filter, Processor
from evenvoice.engine.compiled.cache import loading_only
choices = dict(preset=["telephone", "lhotse"], target=["classic", "neural"], focus=["all", "near"],
               features=["mfcc", "scale-cepstrum"], sample_rate=[None, 44100], deltas=[0, 2])
with loading_only():
    for values in itertools.product(*choices.values()):
        config = Config(**dict(zip(choices, values)))
        Processor(config).process(np.zeros(5000, np.int16))
        Filter(config)(np.zeros(5000, np.float32))
""")


def test_from_an_empty_cache_children_compile_and_the_caller_only_loads(empty_cache):
    passes = python("""
from numba.core import event
from evenvoice import Config, Processor
with event.install_recorder("numba:run_pass") as recorder:
    assert len(Processor(Config(audio=True, target="classic")).process([0.1, -0.1] * 800).audio) == 1600
print(len(recorder.buffer))
""")
    assert int(passes) == 0
    assert not [
        path for path in empty_cache.rglob("*.nbc") if "mask_noise" in path.name or "scale_cepstrum" in path.name
    ]


# One small kernel stands for them all. It prints how many times it was compiled.
RESAMPLE = """
import numpy as np
from evenvoice.engine.compiled.jit import dispatcher
from evenvoice.engine.spectrum import resample
assert abs(resample.at_rate(np.ones(4800, np.float32), 48000, 16000)[800] - 1) < 1e-3
print(sum(dispatcher(resample._resample.__wrapped__).stats.cache_misses.values()))
"""
NO_WRITING = """
import tempfile
def refuse(*_, **__): raise PermissionError
tempfile.mkdtemp = refuse
"""
"""Root could write whatever the permissions say."""


def catching_warnings(code):
    return python("import warnings; warnings.showwarning = lambda message, *_: print(message)\n" + code)


@pytest.mark.parametrize("damage", [lambda _: b"", lambda b: b[: len(b) // 2], lambda b: b[:-999] + bytes(999)])
def test_a_damaged_kernel_is_compiled_again_and_mended(empty_cache, damage):
    python(RESAMPLE)
    [kernel] = empty_cache.glob("*.nbc")
    kernel.write_bytes(damage(kernel.read_bytes()))
    assert [int(python(RESAMPLE)) for _ in range(2)] == [1, 0]


def test_a_cache_that_cannot_be_written_is_read_and_an_empty_one_warns(empty_cache):
    *warning, compiled = catching_warnings(NO_WRITING + RESAMPLE).splitlines()
    assert compiled == "1" and len(warning) == 1 and "NUMBA_CACHE_DIR" in warning[0]
    python(RESAMPLE)
    assert int(catching_warnings(NO_WRITING + RESAMPLE)) == 0


@pytest.mark.parametrize(
    ("flags", "numpy", "runs"), [("", "2.4.0", False), ("", "2.3.5", True), ("sse4_2", "2.4.0", True)]
)
def test_a_cpu_that_numpy_would_crash_on_is_told_the_remedy(tmp_path, monkeypatch, flags, numpy, runs):
    (tmp_path / "cpuinfo").write_text(f"model name\t: Common KVM processor\nflags\t\t: fpu sse sse2 pni {flags}\n")
    monkeypatch.setattr(cpu, "_CPUINFO", tmp_path / "cpuinfo")
    monkeypatch.setattr("importlib.metadata.version", lambda _: numpy)
    with nullcontext() if runs else pytest.raises(EvenvoiceError, match=r"numpy<2\.4"):
        cpu.check_numpy_runs.__wrapped__()

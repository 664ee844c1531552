"""The first start: who compiles the kernels, and that `warm-up` leaves none to compile."""

import pytest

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
from evenvoice.engine.compiled.linking import loading_only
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
    assert len(Processor(Config(audio=True)).process([0.1, -0.1] * 800).audio) == 1600
print(len(recorder.buffer))
""")
    assert int(passes) == 0
    assert not [
        path for path in empty_cache.rglob("*.nbc") if "mask_noise" in path.name or "scale_cepstrum" in path.name
    ]

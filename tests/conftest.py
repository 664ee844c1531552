import os
from pathlib import Path
from types import SimpleNamespace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from support import Server, lacking, read_sample

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def speech():
    """The project's own sample: synthetic speech in light noise, int16 at 16 kHz."""
    samples = read_sample()
    samples.setflags(write=False)
    return samples


@pytest.fixture(scope="session")
def corpora():
    folder = os.environ.get("EVENVOICE_CORPORA")
    if not folder:
        lacking("the speech corpora; set EVENVOICE_CORPORA (see docs/development.md)")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def television(corpora):
    """In int16: a user who talks over a television for 12 s, and then the television alone.

    `under_the_user` takes in its first 3 s alone, in which the focus learns its sound.
    """
    from benchmarks import turns
    from evenvoice.engine.front.samples import to_int16

    script = [turns.Turn("user", "near", 0, 12, -12), turns.Turn("nobody", "near", 0, 33, -12)]
    x, alone = turns.recording(script, 0, turns.places_in_room(0))
    both, learned = to_int16(x[:, 0]), 160 * (alone[0] + 300)
    return SimpleNamespace(both=both, under_the_user=both[:learned], alone=both[learned:])


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A real service with its default settings, shared by the tests that do it no harm."""
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def rng():
    return np.random.default_rng(7)

"""`evenvoice-mic --local` gives what a service gives."""

import json
import os

import numpy as np
import pytest
import soundfile

from support import SAMPLE, command, free_port


def mic(*arguments, **options):
    return command("--file", SAMPLE, *arguments, module="evenvoice_client", **options)


@pytest.mark.parametrize(
    ("name", "flags"),
    [("a.npy", "--preset kaldi --deltas 1 --no-cmn"), ("a.wav", "--target neural --focus near"), ("a.txt", "")],
)
def test_the_output_and_the_state_are_the_services(server, tmp_path, name, flags):
    read = {"a.npy": np.load, "a.wav": lambda path: soundfile.read(path)[0], "a.txt": lambda path: path.read_text()}
    results = []
    for n, where in enumerate((["--local"], ["--url", server.url])):
        output, state = tmp_path / f"{n}{name}", tmp_path / f"{n}.json"
        assert mic(*where, *flags.split(), "-o", output, "--state", state).returncode == 0
        results.append((read[name](output), json.loads(state.read_text())))
    assert len(results[0][0])
    np.testing.assert_equal(*results)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--target neutral", "target cannot be"),
        ("--text", "recognizer"),
        ("--cancel-echo", "needs a live microphone"),
        ("--virtual --play default", "Leave out --play"),
    ],
)
def test_a_mistake_gets_one_line(flags, words):
    env = os.environ | {"EVENVOICE_UPSTREAM": f"http://127.0.0.1:{free_port()}/v1"}
    done = mic("--local", *flags.split(), env=env)
    assert done.returncode == 1 and words in done.stderr and done.stderr.count("\n") == 1

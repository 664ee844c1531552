"""`evenvoice-mic --local` gives what a service gives."""

import json
import os

import numpy as np
import pytest
import soundfile
from rich.console import Console

from evenvoice_client import Status
from evenvoice_client.view import View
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


def test_the_view_shows_the_echo_only_with_a_reference():
    def shown(**echo):
        view, console = View(), Console(width=120)
        view.note(Status(warp=1, speech=0, snr_db=0, delay=0, **echo))
        with console.capture() as captured:
            console.print(view)
        return captured.get()

    assert "34 dB removed, at a delay of -20 ms" in shown(echo_delay=-0.02, erle_db=34.2)
    assert "not heard" in shown(echo_delay=0, erle_db=0) and "echo" not in shown()

"""Run the `evenvoice` command in the test's own process, which saves seconds of imports and of loading kernels.

A test of signals, of standard input or of the environment needs a real process, from `support.command`.
"""

import io
import signal
import subprocess
import sys
import warnings
from contextlib import ExitStack, chdir, redirect_stderr, redirect_stdout
from unittest.mock import patch

import pytest

from evenvoice.cli import main


def run(*arguments, cwd="."):
    """The exit status, with standard output as bytes and standard error as text, as `support.command` gives them."""
    with (
        chdir(cwd),
        redirect_stdout(io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)) as output,
        redirect_stderr(io.StringIO()) as messages,
        patch.object(sys, "argv", ["evenvoice", *map(str, arguments)]),
        patch.object(main, "_start_quickly"),
        ExitStack() as restore,
        warnings.catch_warnings(action="always"),
        pytest.raises(SystemExit) as ended,
    ):
        restore.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        main.main()
    return subprocess.CompletedProcess(arguments, ended.value.code, output.buffer.getvalue(), messages.getvalue())

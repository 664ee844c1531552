"""Read the audio of a corpus's utterances."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from evenvoice.engine.samples import check_floats
from evenvoice.errors import AudioError
from evenvoice.io.audio.channels import Block
from evenvoice.io.audio.files import Recording, open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora.listing import Utterance

STANDARD_INPUT = Utterance("stdin", "stdin", Path("-"))
_OVERSHOOT = 0.5
"""Seconds by which a segment may pass the end of its recording unremarked, as in Kaldi."""


class UtteranceReader(ExitStack):
    """Reads utterances one after another. A recording is decoded once for all its segments that come in order."""

    def __init__(self, options: InputOptions | None = None) -> None:
        super().__init__()
        self._options = options or InputOptions()
        self._source: tuple[Path, str | None] | None = None
        self._recording: Recording
        self._block, self._position = np.empty(0, np.float32), 0  # What is decoded and unread, and where it starts.
        self.warnings: list[str] = []

    def read(self, utterance: Utterance) -> tuple[int, Iterator[Block]]:
        """The rate and the samples. `warnings` is complete once these have been read."""
        source = utterance.path, utterance.command
        if source != self._source or round(utterance.start * self._recording.rate) < self._position:
            self.close()
            self._source = None
            self._recording = self.enter_context(open_audio(self._open(utterance), self._options))
            self._block, self._position = np.empty(0, np.float32), 0
        self._source, self.warnings = None, []  # Until this utterance has been read without an error.
        return self._recording.rate, self._cut(utterance)

    def read_whole(self, utterance: Utterance) -> tuple[int, Block]:
        rate, blocks = self.read(utterance)
        samples = np.concatenate([np.empty(0, np.float32), *blocks])
        check_floats(samples)
        return rate, samples

    def _open(self, utterance: Utterance) -> Path | IO[bytes]:
        if utterance is STANDARD_INPUT:
            return sys.stdin.buffer
        if utterance.command is None:
            return utterance.path
        output = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        done = subprocess.run(
            utterance.command, shell=True, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.PIPE
        )
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()[-200:]
            raise AudioError(f"Its command failed with status {done.returncode} ({said}). Mend it in wav.scp.")
        return output

    def _cut(self, utterance: Utterance) -> Iterator[Block]:
        rate = self._recording.rate
        start, end = round(utterance.start * rate), round(min(utterance.end, 1e9) * rate)
        while self._position < end:
            if not len(self._block):
                block = next(iter(self._recording), None)
                if block is None:
                    self._check_end(utterance)
                    break
                self._block = block
            taken, self._block = np.split(self._block, [min(end - self._position, len(self._block))])
            first, self._position = max(0, start - self._position), self._position + len(taken)
            yield taken[first:]
        self.warnings += self._recording.warnings
        self._source = utterance.path, utterance.command

    def _check_end(self, utterance: Utterance) -> None:
        length = self._position / self._recording.rate
        if utterance.start and utterance.start >= length:
            raise AudioError(
                f"It starts at {utterance.start:g} s, but the recording ends at {length:.2f} s. Mend segments."
            )
        if length + _OVERSHOOT < utterance.end < np.inf:
            self.warnings.append(f"It should end at {utterance.end:g} s, but the recording ends at {length:.2f} s.")

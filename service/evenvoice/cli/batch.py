"""Run a recording or a corpus through the processor: speakers in parallel, and each one's utterances in order."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import IO

import numpy as np

from evenvoice.cli.console import Progress, say
from evenvoice.cli.pipes import StandardInput
from evenvoice.config import Config
from evenvoice.engine.chain import stream_utterance
from evenvoice.engine.frames import Frames
from evenvoice.engine.processor import Processor
from evenvoice.engine.speakers import SpeakerMemory
from evenvoice.engine.warmup import compiling_notice
from evenvoice.errors import AudioError, DataError, StateError
from evenvoice.io.atomic import atomic_write, refuse_to_overwrite
from evenvoice.io.audio.channels import Block
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora.listing import input_files, is_corpus, list_utterances
from evenvoice.io.corpora.reading import CorpusReader, read_file
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.io.corpora.writing import path_in
from evenvoice.io.states import load_state, save_state

STANDARD = Path("-")
_STANDARD_INPUT = Utterance("stdin", "stdin", STANDARD)


def check_ready(config: Config) -> None:
    """Fail early on a wrong model, and explain the wait if the kernels have to be compiled."""
    with compiling_notice(say):
        Processor(config).process(np.zeros(1, np.int16))


def open_output(output: Path) -> AbstractContextManager[IO[bytes]]:
    return nullcontext(sys.stdout.buffer) if output == STANDARD else atomic_write(output)


@dataclass
class Heard:
    """An utterance on its way through. The counts and the warnings are complete once `frames` has been read."""

    key: str
    frames: Iterator[Frames] = field(default_factory=lambda: iter(()))
    rows: int = 0
    seconds: float = 0
    warnings: list[str] = field(default_factory=list)


class Batch:
    """`state` is the speaker's file, or for a corpus a folder with a file for each speaker."""

    def __init__(
        self,
        source: Path,
        config: Config,
        options: InputOptions,
        state: Path | None,
        prime: bool,
        allow_commands: bool = False,
    ) -> None:
        self.config, self._options, self.many = config, options, is_corpus(source)
        self._prime, self._stdin, self.utterances = prime, StandardInput(), [_STANDARD_INPUT]
        self._piped = self._stdin.open() if source == STANDARD else None
        if source != STANDARD:
            self.utterances = list_utterances(
                source, allow_commands=allow_commands, raw=options.encoding is not None, note=say
            )
        self._inputs = [*input_files(source, self.utterances), *([Path(config.model)] if config.model else [])]
        self._state_files: dict[str, Path] = {}
        if state is not None:
            if self.many and state.is_file():
                raise DataError(f"{state} is a file, but a corpus has a state for each speaker. Name a folder.")
            speakers = {utterance.speaker for utterance in self.utterances}
            self._state_files = {name: path_in(state, name, "json") if self.many else state for name in speakers}
        self._memories = {speaker: self._recall(path) for speaker, path in self._state_files.items()}
        self.done: dict[str, Heard] = {}
        self._stopped = False

    def _recall(self, path: Path) -> SpeakerMemory:
        try:
            return SpeakerMemory(self.config, load_state(path))
        except StateError as error:
            raise StateError(f"{path}: {error}") from None

    def will_write(self, outputs: Iterable[Path]) -> None:
        """Raise if that would lose an input or a state."""
        outputs, states = list(outputs), {path.resolve() for path in self._state_files.values()}
        refuse_to_overwrite([*outputs, *states], self._inputs)
        for output in (output for output in outputs if states and output.resolve() in states):
            raise DataError(f"{output} would hold both an output and a state. Give each its own name.")

    def run(self, save: Callable[[Heard], None], stage: str, jobs: int = 1) -> None:
        """Call `save` for each utterance, from any thread. One that cannot be read is reported, and the rest go on."""
        check_ready(self.config)
        # Threads will do, since decoding and the kernels release the GIL.
        with (
            Progress() as progress,
            CorpusReader(self.utterances, self._options) as reader,
            ThreadPoolExecutor(jobs) as pool,
        ):
            if self.many:
                progress.begin(stage, len(self.utterances))
            try:
                each = pool.map if self.many else map
                list(each(partial(self._run_speaker, reader, save, progress), by_speaker(self.utterances)))
            finally:
                self._stopped = True
        if not self.done:
            raise SystemExit(1)

    def finish(self, output: Path) -> None:
        """Once the outputs stand, keep the states, and fail if any utterance did."""
        for speaker in {u.speaker for u in self.utterances if u.key in self.done} & self._state_files.keys():
            save_state(self._state_files[speaker], self._memories[speaker].state())
        if self._stdin.was_stopped and output != STANDARD:
            say(f"Stopped. The {self.done['stdin'].seconds:.1f} s that were heard are in {output}.")
        if failed := len(self.utterances) - len(self.done):
            raise DataError(
                f"{failed} of {len(self.utterances)} utterances failed, as said above. The rest are in {output}."
            )

    def _run_speaker(
        self, reader: CorpusReader, save: Callable[[Heard], None], progress: Progress, utterances: list[Utterance]
    ) -> None:
        memory = self._memories.get(utterances[0].speaker) or SpeakerMemory(self.config)
        for utterance in takewhile(lambda _: not self._stopped, utterances):
            try:
                with read_file(self._piped, self._options) if self._piped else reader.read(utterance) as reading:
                    heard = Heard(utterance.key, warnings=reading.warnings)
                    heard.frames = self._frames(heard, memory, reading.rate, reading.blocks)
                    save(heard)
            except AudioError as error:
                say(f"error: {utterance.key}: {error}")
            else:
                self.done[utterance.key] = heard
                for warning in heard.warnings:
                    progress.warn(f"{utterance.key}: {warning}")
            progress.advance()

    def _frames(self, heard: Heard, memory: SpeakerMemory, rate: int, blocks: Iterator[Block]) -> Iterator[Frames]:
        def timed() -> Iterator[Block]:
            for block in blocks:
                heard.seconds += len(block) / rate
                yield block

        with memory.processor(rate) as processor:
            for frames in stream_utterance(processor, timed(), self._prime):
                heard.rows += len(frames)
                yield frames

    def durations(self) -> dict[str, str]:
        return {key: f"{heard.seconds:.6f}".rstrip("0").rstrip(".") for key, heard in self.done.items()}

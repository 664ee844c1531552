"""Run a recording or a corpus through the processor: speakers in parallel, and each one's utterances in order."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import IO, Any

from evenvoice.cli.console import Progress, say
from evenvoice.cli.parallel import results_of, sharing
from evenvoice.cli.pipes import StandardInput
from evenvoice.config import AUTO, Config
from evenvoice.engine.front.survey.findings import Channels
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.engine.stream.speakers import SpeakerMemory
from evenvoice.engine.stream.warmup import warm_up, warm_up_once
from evenvoice.errors import AudioError, DataError, StateError
from evenvoice.io.atomic import atomic_write, refuse_to_overwrite
from evenvoice.io.audio.blocks import Block
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora.listing import input_files, is_corpus, list_utterances
from evenvoice.io.corpora.reading import CorpusReader, read_file
from evenvoice.io.corpora.utterance import Utterance, by_speaker
from evenvoice.io.corpora.writing import path_in
from evenvoice.io.seeking import can_seek
from evenvoice.io.states import load_state, save_state

STANDARD = Path("-")
_STANDARD_INPUT = Utterance("stdin", "stdin", STANDARD)


def is_whole(source: Path) -> bool:
    """Whether the whole input can be read now. A pipe may be live, so its output must not wait for its end."""
    return can_seek(sys.stdin) if source == STANDARD else source.is_file() or is_corpus(source)


def say_channels(name: str, channels: Channels) -> None:
    say(f"{name}: {channels.description} (layout {channels.layout}).")


def open_output(output: Path) -> AbstractContextManager[IO[bytes]]:
    return nullcontext(sys.stdout.buffer) if output == STANDARD else atomic_write(output)


@dataclass
class Processed:
    """One utterance's frames and outcome. The counts and the warnings are complete once `frames` has been read."""

    key: str
    frames: Iterator[Frames] = field(default_factory=lambda: iter(()))
    rate: int = 0  # The input's sample rate.
    rows: int = 0
    seconds: float = 0
    warp: float | None = None  # The warp factor of the last frame.
    warnings: list[str] = field(default_factory=list)
    channels: Channels | None = None
    error: str = ""
    place: tuple[int, int] = (0, 0)  # The byte range of its entry, if the output is an archive.


_SpeakerResult = tuple[list[Processed], dict[str, Any] | None]  # The utterances, and the state if it is to be kept.


class Batch:
    """The utterances of one command, and their outcomes.

    `state` is the speaker's file, or for a corpus a folder with a file for each speaker.
    """

    def __init__(
        self,
        source: Path,
        config: Config,
        options: InputOptions,
        state: Path | None,
        prime: bool,
        allow_commands: bool = False,
    ) -> None:
        self.config = config
        self._options = options
        self.many = is_corpus(source)
        self._prime = prime
        self._stdin = StandardInput()
        self.utterances = [_STANDARD_INPUT]
        self._piped = self._stdin.open() if source == STANDARD else None
        self._is_live = not is_whole(source)
        self._described: set[Channels] = set()
        if source != STANDARD:
            self.utterances = list_utterances(
                source, allow_commands=allow_commands, raw=options.encoding is not None, note=say
            )
        self._inputs = input_files(source, self.utterances)
        if config.model:
            self._inputs.append(Path(config.model))
        self._state_files: dict[str, Path] = {}
        if state is not None:
            if self.many and state.is_file():
                raise DataError(f"{state} is a file, but a corpus has a state for each speaker. Name a folder.")
            speakers = {utterance.speaker for utterance in self.utterances}
            self._state_files = {name: path_in(state, name, "json") if self.many else state for name in speakers}
        self._memories = {speaker: self._load_memory(path) for speaker, path in self._state_files.items()}
        self.done: dict[str, Processed] = {}
        self._states: dict[str, dict[str, Any]] = {}
        self._stopped = sharing().Event()
        self._utterances_finished = sharing().Semaphore(0)

    def _load_memory(self, path: Path) -> SpeakerMemory:
        state = load_state(path)
        try:
            return SpeakerMemory(self.config, state)
        except StateError as error:
            raise StateError(f"{path}: {error}") from None

    def will_write(self, outputs: Iterable[Path]) -> None:
        """Raise if writing these outputs would overwrite an input or a state."""
        outputs = list(outputs)
        states = {path.resolve() for path in self._state_files.values()}
        refuse_to_overwrite([*outputs, *states], self._inputs)
        for output in outputs:
            if states and output.resolve() in states:
                raise DataError(f"{output} would hold both an output and a state. Give each its own name.")

    def run(self, save: Callable[[Processed], None], stage: str, jobs: int = 1) -> None:
        """Call `save` for each utterance, in any worker. One that cannot be read is reported, and the rest go on."""
        warm_up(self.config, tell=say)
        speakers = by_speaker(self.utterances)
        with ExitStack() as held:
            reader = held.enter_context(CorpusReader(self.utterances, self._options))
            work = partial(self._run_speaker, reader, save)
            results: Iterator[_SpeakerResult] = map(work, speakers)
            if self.many:
                results = held.enter_context(results_of(work, speakers, jobs, may_fork=not reader.shares_recordings))
            held.callback(self._stopped.set)
            progress = held.enter_context(Progress())
            if self.many:
                progress.begin(stage, len(self.utterances))
                threading.Thread(target=self._advance_progress, args=(progress,), daemon=True).start()
            for speaker, (outcomes, state) in zip(speakers, results, strict=True):
                for processed in outcomes:
                    self._report(processed, progress)
                if state:
                    self._states[speaker[0].speaker] = state
        if not self.done:
            raise SystemExit(1)

    def finish(self, output: Path) -> None:
        """Call once the outputs are written. Save the states, and fail if any utterance did."""
        for speaker, state in self._states.items():
            save_state(self._state_files[speaker], state)
        if self._stdin.was_stopped and output != STANDARD:
            say(f"Stopped. The {self.done['stdin'].seconds:.1f} s that were heard are in {output}.")
        if failed := len(self.utterances) - len(self.done):
            raise DataError(
                f"{failed} of {len(self.utterances)} utterances failed, as said above. The rest are in {output}."
            )

    def _report(self, processed: Processed, progress: Progress) -> None:
        if processed.error:
            say(f"error: {processed.key}: {processed.error}")
        else:
            self.done[processed.key] = processed
            channels = processed.channels
            if channels and channels not in self._described:
                self._described.add(channels)
                say_channels(processed.key, channels)
            for warning in processed.warnings:
                progress.warn(f"{processed.key}: {warning}")

    def _advance_progress(self, progress: Progress) -> None:
        while self._utterances_finished.acquire():
            progress.advance()

    def _run_speaker(
        self, reader: CorpusReader, save: Callable[[Processed], None], utterances: list[Utterance]
    ) -> _SpeakerResult:
        speaker = utterances[0].speaker
        outcomes = []
        memory = self._memories.get(speaker) or SpeakerMemory(self.config)
        for utterance in takewhile(lambda _: not self._stopped.is_set(), utterances):
            try:
                with read_file(self._piped, self._options) if self._piped else reader.read(utterance) as reading:
                    processed = Processed(utterance.key, rate=reading.rate, warnings=reading.warnings)
                    processed.frames = self._frames(processed, memory, reading.blocks)
                    save(processed)
                outcomes.append(replace(processed, frames=iter(())))
            except AudioError as error:
                outcomes.append(Processed(utterance.key, error=str(error)))
            self._utterances_finished.release()
        keep = speaker in self._state_files and not all(processed.error for processed in outcomes)
        return outcomes, memory.state() if keep else None

    def _frames(self, processed: Processed, memory: SpeakerMemory, blocks: Iterator[Block]) -> Iterator[Frames]:
        def timed() -> Iterator[Block]:
            for block in blocks:
                if block.ndim > 1 and not processed.seconds:
                    warm_up_once(replace(self.config, layout=AUTO), tell=say)
                processed.seconds += len(block) / processed.rate
                yield block

        with memory.processor(processed.rate) as processor:
            for frames in stream_utterance(processor, timed(), self._prime, is_live=self._is_live):
                processed.rows += len(frames)
                processed.warnings += frames.warnings
                processed.channels = frames.channels
                if len(frames):
                    processed.warp = frames.warp.item(-1)
                yield frames

    def durations(self) -> dict[str, str]:
        return {key: f"{processed.seconds:.6f}".rstrip("0").rstrip(".") for key, processed in self.done.items()}

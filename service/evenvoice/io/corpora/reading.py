"""Read the audio of a corpus's utterances."""

import math
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from evenvoice.config import stated_layout
from evenvoice.engine.front.samples import check_floats
from evenvoice.errors import AudioError
from evenvoice.io.audio.blocks import Block
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.corpora.utterance import Utterance

_MAX_OVERSHOOT = 0.5  # Seconds by which a segment may pass the end of its recording without a warning, as in Kaldi.
_BLOCK_SAMPLES = 1 << 16
_SAMPLE_BYTES = np.dtype(np.float32).itemsize
_COPY_BYTES = 1 << 20
_MAX_SECONDS = 1e9  # This stands for an open end, since infinity cannot be rounded to a sample.


class Reading(NamedTuple):
    rate: int
    blocks: Iterator[Block]
    warnings: list[str]  # Complete once the blocks have been read.


@contextmanager
def read_file(file: Path | IO[bytes], options: InputOptions) -> Iterator[Reading]:
    with open_audio(file, options) as recording:
        yield Reading(recording.rate, iter(recording), recording.warnings)


class CorpusReader(ExitStack):
    """Reads each of `utterances` once, in any order and from any thread."""

    def __init__(self, utterances: Iterable[Utterance], options: InputOptions | None = None) -> None:
        super().__init__()
        self._options = options or InputOptions(mixed=True)
        groups = dict[object, list[Utterance]]()
        for u in utterances:
            if not u.fault and (u.start, u.end, u.channel) != (0, math.inf, None):
                groups.setdefault(u.recording, []).append(u)
        folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="evenvoice-"))) if groups else Path()
        recordings = (_Segmented(group, folder / str(n), self._options) for n, group in enumerate(groups.values()))
        self._segmented = {u.key: recording for recording in recordings for u in recording.segments}

    @property
    def shares_recordings(self) -> bool:
        """Whether utterances are cut from recordings that it keeps. Only one process can then read them."""
        return bool(self._segmented)

    @contextmanager
    def read(self, utterance: Utterance) -> Iterator[Reading]:
        if utterance.fault:
            raise AudioError(utterance.fault)
        if utterance.key in self._segmented:
            with self._segmented[utterance.key].read(utterance) as reading:
                yield reading
        else:
            with _opened(utterance) as file, read_file(file, self._options) as reading:
                yield reading

    def read_whole(self, utterance: Utterance, warn: Callable[[str], None]) -> tuple[int, Block]:
        with self.read(utterance) as reading:
            samples = np.concatenate([*reading.blocks] or [np.empty(0, np.float32)])
        check_floats(samples)
        for warning in reading.warnings:
            warn(f"{utterance.key}: {warning}")
        return reading.rate, samples

    def read_each(
        self, utterances: Iterable[Utterance], warn: Callable[[str], None]
    ) -> Iterator[tuple[Utterance, int, Block]]:
        """Yield each utterance with its rate and samples. One that cannot be read is skipped with a warning."""
        for utterance in utterances:
            try:
                yield utterance, *self.read_whole(utterance, warn)
            except AudioError as error:
                warn(f"{utterance.key}: {error}")


@contextmanager
def _opened(utterance: Utterance) -> Iterator[Path | IO[bytes]]:
    if utterance.command is None and not utterance.offset:
        yield utterance.path
        return
    with tempfile.TemporaryFile() as file:
        if utterance.command is None:
            _copy_entry(utterance, file)
        else:
            _run_command(utterance.command, file)
        yield file


def _run_command(command: str, output: IO[bytes]) -> None:
    done = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.PIPE)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip()[-200:]
        raise AudioError(f"Its command failed with status {done.returncode} ({said}). Mend it in the corpus's list.")


def _copy_entry(utterance: Utterance, copy: IO[bytes]) -> None:
    """An archive holds WAV files one after another, each behind its key."""
    try:
        with utterance.path.open("rb") as archive:
            archive.seek(utterance.offset)
            head = archive.read(8)
            copy.write(head)
            left = int.from_bytes(head[4:], "little") if head.startswith(b"RIFF") else 0
            while left and (data := archive.read(min(left, _COPY_BYTES))):
                left -= copy.write(data)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise AudioError(f"Cannot read {utterance.path}: {reason}. Check the path.") from None
    if not head.startswith(b"RIFF"):
        raise AudioError(f"{utterance.path} holds no WAV at byte {utterance.offset}. Mend the offset in wav.scp.")


class _Decoded(NamedTuple):
    rate: int
    length: int
    shape: tuple[int, ...]  # () for mono, or else (channels,).
    warnings: list[str]


class _Segmented:
    """A recording is decoded once, when its first segment is read, and kept in `folder` until its last has been."""

    def __init__(self, segments: list[Utterance], folder: Path, options: InputOptions) -> None:
        self.segments = segments
        self._folder = folder
        self._options = options
        self._unread = len(segments)
        self._lock = threading.Lock()
        self._channels: dict[int | None, _Decoded | str] = {}

    def _decode(self) -> None:
        self._folder.mkdir(exist_ok=True)
        channels = {segment.channel for segment in self.segments}
        try:
            with _opened(self.segments[0]) as file:
                for channel in channels:
                    try:
                        self._channels[channel] = self._decode_channel(file, channel)
                    except AudioError as error:
                        self._channels[channel] = str(error)
        except AudioError as error:
            self._channels = dict.fromkeys(channels, str(error))

    def _decode_channel(self, file: Path | IO[bytes], channel: int | None) -> _Decoded:
        """What no segment needs is left as a hole in the file, which takes no room."""
        is_chosen = channel is not None and not stated_layout(self._options.layout)
        options = replace(self._options, channel=channel) if is_chosen else self._options
        with open_audio(file, options) as recording, (self._folder / str(channel)).open("wb") as kept:
            spans = np.array([_span(u, recording.rate) for u in self.segments if u.channel == channel])
            length = 0
            for block in recording:
                if ((spans[:, 0] < length + len(block)) & (spans[:, 1] > length)).any():
                    kept.seek(_SAMPLE_BYTES * math.prod(block.shape[1:]) * length)
                    kept.write(block.astype(np.float32).tobytes())
                length += len(block)
                if length >= spans.max():
                    break
        return _Decoded(recording.rate, length, block.shape[1:], recording.warnings)

    @contextmanager
    def read(self, segment: Utterance) -> Iterator[Reading]:
        try:
            with self._lock:
                if not self._channels:
                    self._decode()
            decoded = self._channels[segment.channel]
            if isinstance(decoded, str):
                raise AudioError(decoded)
            start, end = _span(segment, decoded.rate)
            end = min(end, decoded.length)
            seconds = decoded.length / decoded.rate
            starts_at, ends_at = _seconds(segment, decoded.rate)
            if segment.start and start >= decoded.length:
                raise AudioError(
                    f"It starts at {starts_at:g} s, but the recording ends at {seconds:.2f} s. Mend its line."
                )
            warnings = list(decoded.warnings)
            if seconds + _MAX_OVERSHOOT < ends_at < math.inf:
                warnings.append(f"It should end at {ends_at:g} s, but the recording ends at {seconds:.2f} s.")
            with (self._folder / str(segment.channel)).open("rb") as kept:
                stride = _SAMPLE_BYTES * math.prod(decoded.shape)
                shape = (-1, *decoded.shape)
                kept.seek(stride * start)
                sizes = (min(_BLOCK_SAMPLES, end - at) for at in range(start, end, _BLOCK_SAMPLES))
                blocks = (np.frombuffer(kept.read(stride * n), np.float32).reshape(shape) for n in sizes)
                yield Reading(decoded.rate, blocks, warnings)
        finally:
            with self._lock:
                self._unread -= 1
                if not self._unread:
                    shutil.rmtree(self._folder, ignore_errors=True)


def _seconds(segment: Utterance, rate: int) -> tuple[float, float]:
    return (segment.start / rate, segment.end / rate) if segment.in_samples else (segment.start, segment.end)


def _span(segment: Utterance, rate: int) -> tuple[int, int]:
    start, end = _seconds(segment, rate)
    return round(min(start, _MAX_SECONDS) * rate), round(min(end, _MAX_SECONDS) * rate)

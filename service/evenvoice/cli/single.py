"""The subcommands that take one recording."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from evenvoice.cli.console import compiling_notice, say
from evenvoice.config import Config
from evenvoice.engine.chain import stream_utterance
from evenvoice.engine.processor import Processor
from evenvoice.errors import DataError
from evenvoice.io.atomic import atomic_write, refuse_to_overwrite
from evenvoice.io.audio.files import Recording, open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.wav_writer import write_wav
from evenvoice.recognizers.sphinx import LiveDecoder, SphinxSettings, sphinx_config

STANDARD = Path("-")


def check_ready(config: Config) -> None:
    """Fail early on a wrong model, and explain the wait if the kernels have to be compiled."""
    with compiling_notice():
        Processor(config).process(np.zeros(1, np.int16))


def open_output(output: Path) -> AbstractContextManager[IO[bytes]]:
    return nullcontext(sys.stdout.buffer) if output == STANDARD else atomic_write(output)


@contextmanager
def open_input(source: Path, options: InputOptions) -> Iterator[Recording]:
    with open_audio(sys.stdin.buffer if source == STANDARD else source, options) as recording:
        yield recording
    for warning in recording.warnings:
        say(f"warning: {warning}")


def normalize(source: Path, output: Path, config: Config, options: InputOptions) -> None:
    refuse_to_overwrite([output], [source, Path(config.model or source)])
    if output.suffix.lower() not in ("", ".wav"):
        raise DataError(f"The output is WAV, so {output} would be misnamed. End it in .wav.")
    config = replace(config, audio=True)
    with open_input(source, options) as recording, open_output(output) as file:
        check_ready(config)
        write_wav(
            file,
            config.output_rate,
            stream_utterance(Processor(replace(config, sample_rate=recording.rate)), recording),
        )


def transcribe(source: Path, settings: SphinxSettings, config: Config, options: InputOptions) -> None:
    config = sphinx_config(config)
    with open_input(source, options) as recording:
        decoder = LiveDecoder(settings)
        check_ready(config)
        for frames in stream_utterance(Processor(replace(config, sample_rate=recording.rate)), recording):
            for result in decoder.accept(frames.features, frames.speech):
                if result.final and result.text:
                    print(result.text, flush=True)
        if text := decoder.end_utterance().text:
            print(text)

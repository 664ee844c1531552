"""`evenvoice transcribe`."""

import asyncio
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from evenvoice.cli.batch import STANDARD, Batch, Processed, is_whole
from evenvoice.cli.console import say
from evenvoice.config import Config
from evenvoice.engine.stream.warmup import warm_up
from evenvoice.errors import DataError
from evenvoice.io.audio.options import InputOptions
from evenvoice.recognizers.base import RecognitionOptions, Result, joined, warnings_of
from evenvoice.recognizers.choice import recognizer_for
from evenvoice.recognizers.focused import open_session
from evenvoice.recognizers.settings import RecognizerSettings


def transcribe(
    source: Path,
    config: Config,
    options: InputOptions,
    state: Path | None,
    prime: bool | None,
    settings: RecognizerSettings,
) -> None:
    whole = is_whole(source)
    recognizer = recognizer_for(settings)
    config = recognizer.adapt(replace(config, target=settings.target))
    batch = Batch(source, config, options, state, whole if prime is None else prime)
    if batch.many:
        raise DataError("transcribe takes one recording, not a folder. Name a file, or score a corpus with evaluate.")
    batch.will_write([])
    warm_up(config, tell=say)  # An upstream would not wait while the kernels compile.
    with ExitStack() as held:
        wait = held.enter_context(asyncio.Runner()).run
        held.callback(lambda: wait(recognizer.close()))
        session = wait(open_session(recognizer, config, RecognitionOptions(whole=whole)))
        held.callback(lambda: wait(session.close()))

        def print_words(processed: Processed) -> None:
            notices = [notice for frames in processed.frames for notice in _print(wait(session.accept(frames)))]
            for warning in warnings_of(joined([*notices, *_print([wait(session.end_utterance())])])):
                say(f"warning: {warning}")

        batch.run(print_words, "Transcribing")
    batch.finish(STANDARD)


def _print(results: list[Result]) -> list[Result]:
    """Print the final words, and return the results that have warnings."""
    for result in results:
        if result.final and result.text:
            print(result.text, flush=True)
    return [result for result in results if warnings_of(result)]

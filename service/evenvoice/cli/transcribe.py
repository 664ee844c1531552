"""`evenvoice transcribe`."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from evenvoice.cli.batch import STANDARD, Batch, Processed, is_whole
from evenvoice.cli.console import say
from evenvoice.config import Config
from evenvoice.engine.stream.warmup import warm_up
from evenvoice.errors import DataError
from evenvoice.io.audio.options import InputOptions
from evenvoice.recognizers.base import RecognitionOptions, Result, joined, labelled_segments, warnings_of
from evenvoice.recognizers.choice import recognizer_for
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.transcriber import open_transcriber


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
        session = wait(open_transcriber(recognizer, config, RecognitionOptions(whole=whole, speakers=True)))
        held.callback(lambda: wait(session.close()))

        def results_of(processed: Processed) -> Iterator[Result]:
            for frames in processed.frames:
                yield from (result for result in wait(session.accept(frames)) if result.final)
            yield wait(session.end_utterance())

        def print_words(processed: Processed) -> None:
            for warning in warnings_of(joined(_print(results_of(processed), whole))):
                say(f"warning: {warning}")

        batch.run(print_words, "Transcribing")
    batch.finish(STANDARD)


def _print(results: Iterator[Result], may_wait: bool) -> list[Result]:
    """Print the words, and return the results that have warnings.

    With several talkers each line has a label. So if it `may_wait`, a lone talker's lines do, until that is known.
    """
    waiting, warned = [], []
    try:
        for result in results:
            waiting.append(result)
            if warnings_of(result):
                warned.append(result)
            if result.talkers > 1 or not (may_wait and any(each.talkers for each in waiting)):
                _print_lines(waiting, result.talkers > 1)
                waiting.clear()
    finally:
        _print_lines(waiting, False)
    return warned


def _print_lines(results: list[Result], has_labels: bool) -> None:
    for result in results:
        labelled = [f"{each['speaker']}: {each['text']}" for each in labelled_segments(result) if has_labels]
        for line in filter(None, labelled or [result.text]):
            print(line, flush=True)

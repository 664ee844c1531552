"""`evenvoice transcribe`."""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from evenvoice.cli.batch import STANDARD, Batch, Processed, is_whole
from evenvoice.cli.console import say
from evenvoice.config import Config
from evenvoice.engine.stream.warmup import warm_up
from evenvoice.errors import ConfigError, DataError
from evenvoice.io.atomic import atomic_write
from evenvoice.io.audio.options import InputOptions
from evenvoice.presets import Seconds
from evenvoice.recognizers import subtitles
from evenvoice.recognizers.base import RecognitionOptions, Result, joined, labelled_segments, warnings_of, with_segments
from evenvoice.recognizers.blocking import BlockingRecognizer
from evenvoice.recognizers.choice import fetch_model
from evenvoice.recognizers.settings import RecognizerSettings

_OPTIONS = {
    ".txt": RecognitionOptions(speakers=True),
    ".json": RecognitionOptions(speakers=True, segments=True, words=True),
    ".srt": RecognitionOptions(speakers=True, segments=True, subtitles=True),
    ".vtt": RecognitionOptions(speakers=True, segments=True, subtitles=True),
}


def transcribe(
    source: Path,
    output: Path,
    config: Config,
    options: InputOptions,
    state: Path | None,
    prime: bool | None,
    settings: RecognizerSettings,
) -> None:
    ending = ".txt" if output == STANDARD else output.suffix.lower()
    if ending not in _OPTIONS or output.is_dir():
        raise ConfigError(f"The format of {output} is not clear. Name a file that ends in {', '.join(_OPTIONS)}.")
    whole = is_whole(source)
    fetch_model(settings, say)
    with ExitStack() as held:
        recognizer = held.enter_context(closing(BlockingRecognizer(settings)))
        config = recognizer.adapt(replace(config, target=settings.target))
        batch = Batch(source, config, options, state, whole if prime is None else prime)
        if batch.many:
            raise DataError(
                "transcribe takes one recording, not a folder. Name a file, or score a corpus with evaluate."
            )
        batch.will_write([] if output == STANDARD else [output])
        file = None if output == STANDARD else held.enter_context(atomic_write(output))
        warm_up(config, tell=say)  # An upstream would not wait while the kernels compile.
        transcriber = held.enter_context(recognizer.open(config, replace(_OPTIONS[ending], whole=whole)))

        def save(processed: Processed) -> None:
            heard = transcriber.final_results(processed.frames)
            results = _collect_and_print(heard, whole, is_printed=not file or sys.stdout.isatty())
            for warning in warnings_of(joined(results)):
                say(f"warning: {warning}")
            if file:
                file.write(_rendered(ending, results, processed.seconds).encode(errors="replace"))

        batch.run(save, "Transcribing")
    batch.finish(output)


def _collect_and_print(results: Iterator[Result], may_wait: bool, is_printed: bool) -> list[Result]:
    """Collect the results, and print them as they come if `is_printed`. A failure prints the words so far in any case.

    Lines get labels only if there are several talkers. With `may_wait`, the first talker's lines are therefore held
    back until a second talker appears or the recording ends.
    """
    kept: list[Result] = []
    printed = 0
    try:
        for result in results:
            kept.append(result)
            is_held_back = may_wait and result.talkers <= 1 and any(each.talkers for each in kept[printed:])
            if is_printed and not is_held_back:
                print(_lines(kept[printed:]), end="", flush=True)
                printed = len(kept)
    except BaseException:
        is_printed = True
        raise
    finally:
        if is_printed:
            print(_lines(kept[printed:]), end="", flush=True)
    return kept


def _lines(results: list[Result]) -> str:
    has_labels = any(result.talkers > 1 for result in results)
    lines: list[str] = []
    for result in results:
        segments = labelled_segments(result) if has_labels else []
        labelled = [f"{each['speaker']}: {each['text']}" for each in segments]
        lines += filter(None, labelled or [result.text])
    return "".join(f"{line}\n" for line in lines)


def _rendered(ending: str, results: list[Result], seconds: Seconds) -> str:
    if ending == ".txt":
        return _lines(results)
    whole = joined(list(with_segments(results, seconds)))
    if ending != ".json":
        return (subtitles.srt if ending == ".srt" else subtitles.vtt)(whole.segments)
    fields = {"text": whole.text, "language": whole.language, "duration": round(seconds, 3)}
    timed = {"segments": whole.segments, "words": whole.words, "warnings": warnings_of(whole)}
    return json.dumps(fields | timed, indent=1, ensure_ascii=False) + "\n"

"""`evenvoice transcribe`."""

from evenvoice.cli.batch import STANDARD, Batch, Heard
from evenvoice.errors import DataError
from evenvoice.recognizers.sphinx import LiveDecoder, SphinxSettings


def transcribe(batch: Batch, settings: SphinxSettings) -> None:
    if batch.many:
        raise DataError("transcribe takes one recording, not a folder. Name a file, or score a corpus with evaluate.")
    batch.will_write([])
    decoder = LiveDecoder(settings)

    def print_words(heard: Heard) -> None:
        for frames in heard.frames:
            for result in decoder.accept(frames.features, frames.speech):
                if result.final and result.text:
                    print(result.text, flush=True)
        if text := decoder.end_utterance().text:
            print(text)

    batch.run(print_words, "Transcribing")
    batch.finish(STANDARD)

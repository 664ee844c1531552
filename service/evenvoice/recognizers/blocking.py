"""Drive a recognizer from code that has no event loop: the commands, and the local microphone."""

import asyncio
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from evenvoice.config import Config
from evenvoice.engine.stream.frames import Frames
from evenvoice.recognizers.base import RecognitionOptions, Result
from evenvoice.recognizers.choice import recognizer_for
from evenvoice.recognizers.settings import RecognizerSettings
from evenvoice.recognizers.transcriber import Transcriber


class BlockingTranscriber:
    def __init__(self, transcriber: Transcriber, runner: asyncio.Runner) -> None:
        self._transcriber = transcriber
        self._runner = runner

    def accept(self, frames: Frames) -> list[Result]:
        return self._runner.run(self._transcriber.accept(frames))

    def end_utterance(self) -> Result:
        return self._runner.run(self._transcriber.end_utterance())

    def final_results(self, utterance: Iterable[Frames]) -> Iterator[Result]:
        for frames in utterance:
            yield from (result for result in self.accept(frames) if result.final)
        yield self.end_utterance()


class BlockingRecognizer:
    """Use it from one thread at a time, and `close` it."""

    def __init__(self, settings: RecognizerSettings) -> None:
        self._recognizer = recognizer_for(settings)
        self._runner = asyncio.Runner()

    def adapt(self, config: Config) -> Config:
        return self._recognizer.adapt(config)

    @contextmanager
    def open(
        self, config: Config, options: RecognitionOptions, may_withhold: bool = True
    ) -> Iterator[BlockingTranscriber]:
        self._recognizer.wait_until_ready()
        session = self._runner.run(self._recognizer.open(config, options))
        session.withholds &= may_withhold
        transcriber = Transcriber(session, self._recognizer, config, options)
        try:
            yield BlockingTranscriber(transcriber, self._runner)
        finally:
            self._runner.run(transcriber.close())

    def close(self) -> None:
        with self._runner:
            self._runner.run(self._recognizer.close())

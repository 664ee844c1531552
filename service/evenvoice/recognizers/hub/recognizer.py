"""One model, in one process, hears all of a worker's sessions. They take turns with a piece each."""

import asyncio
import atexit
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

from evenvoice.config import Config
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import ModelInfo, RecognitionOptions, Result, Session, default_model, for_audio
from evenvoice.recognizers.child import Child, DiedError
from evenvoice.recognizers.hub.session import ModelSession
from evenvoice.recognizers.segmentation.activity import Samples
from evenvoice.recognizers.settings import RecognizerSettings

_LONGEST_PIECE: Seconds = 29  # Whisper takes 30 s, and other models' memory grows with the square of the length.
_NICENESS = 10  # The model takes every core, and must give way to the live streams.
_DIED = "The model's process died, as it does when memory runs out. Free some, or name a smaller model."


def _load(folder: Path) -> object:
    from evenvoice.recognizers.hub.model import Model

    return Model(folder)


class HubRecognizer:
    """The model begins to load at once."""

    def __init__(self, settings: RecognizerSettings, folder: Path) -> None:
        self._settings = settings
        self._folder = folder
        self._start()
        atexit.register(self._stop)  # A forced exit skips `close`, and would wait on the child for ever.

    def adapt(self, config: Config) -> Config:
        return for_audio(config)

    def wait_until_ready(self) -> None:
        logging.getLogger("evenvoice").info("model loaded", extra={"fields": self._loading.result()})

    async def models(self) -> list[ModelInfo]:
        return [default_model(self._settings, self._settings.recognizer_name or "")]

    async def open(self, config: Config, options: RecognitionOptions) -> Session:
        return ModelSession(self._transcribe, self._settings, config, options, longest=_LONGEST_PIECE)

    async def close(self) -> None:
        self._stop()

    def _start(self) -> None:
        self._child = Child(partial(_load, self._folder), _NICENESS, _DIED)
        self._loading = self._child.submit("describe")

    def _stop(self) -> None:
        self._child.stop()

    async def _transcribe(self, samples: Samples, rate: int, options: RecognitionOptions) -> Result:
        """If the process has died, a new one is given the piece once more."""
        options = replace(options, language=options.language or self._settings.upstream_language)
        try:
            return await self._call(samples, rate, options)
        except DiedError:
            logging.getLogger("evenvoice").warning("the model's process died, and another takes over")
            return await self._call(samples, rate, options)

    async def _call(self, samples: Samples, rate: int, options: RecognitionOptions) -> Result:
        if not self._child.is_alive:
            self._stop()
            self._start()
        result: Result = await asyncio.wrap_future(self._child.submit("transcribe", samples, rate, options))
        return result

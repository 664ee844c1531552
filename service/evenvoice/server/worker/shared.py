"""What one worker's connections share: readiness, limits, the recognizer, and the orderly stop."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import replace

from evenvoice.config import Config, stated_layout, with_defaults
from evenvoice.engine.model.file import read_model
from evenvoice.engine.stream.warmup import warm_up
from evenvoice.errors import LimitError
from evenvoice.presets import PRESETS, Seconds
from evenvoice.recognizers.base import RecognitionOptions
from evenvoice.recognizers.choice import recognizer_for
from evenvoice.recognizers.settings import MEGABYTE
from evenvoice.recognizers.transcriber import Transcriber, open_transcriber
from evenvoice.recognizers.turn_rules import TurnRules
from evenvoice.recognizers.upstream.recent import Recent
from evenvoice.server.errors import BusyError, UnavailableError
from evenvoice.server.monitoring import metrics
from evenvoice.server.monitoring.logs import log
from evenvoice.server.schemas import AudioQuery, Output
from evenvoice.server.settings import Settings
from evenvoice.server.worker.capacity import Capacity
from evenvoice.server.worker.gatherer import Gatherer

_READ_GRACE: Seconds = 0.3  # Streams still read this long after SIGTERM, so that audio on its way is answered.
_DRAIN_POLL: Seconds = 0.02
# The ticket is a random token that /v1/info sends in this header. Browsers let only the service's own page read it, so
# the page sends it back to prove its origin.
TICKET = "Evenvoice-Ticket"


class Slots:
    """Refuses work past a limit at once. A queue would only turn overload into delay."""

    def __init__(self, limit: int, what: str) -> None:
        self._limit = limit
        self._what = what
        self.taken = 0

    @contextmanager
    def take(self) -> Iterator[None]:
        if self.taken >= self._limit:
            raise BusyError(f"The service is at its limit of {self._limit} {self._what}. Try again shortly.")
        self.taken += 1
        try:
            yield
        finally:
            self.taken -= 1


class Worker:
    def __init__(self, settings: Settings, ticket: str) -> None:
        self.settings = settings
        self.ticket = ticket
        self.streams = Slots(settings.max_streams, "streams")
        self.capacity = Capacity()
        self.uploads = Slots(settings.max_uploads, "uploads")
        self.gatherer = Gatherer(self.capacity)
        self._decoders = Slots(settings.max_decoders or 0, "recognitions")
        self.recognizer = recognizer_for(settings, settings.idle_timeout)
        self.models = Recent(self.recognizer.models)
        self._own_preset = read_model(settings.model).preset if settings.model else None
        self._warm = asyncio.Event()
        self._failure = ""
        self.draining = False  # No new work is taken.
        self.closing = False  # Open streams are to finish now.
        self.overdue = False  # Even an utterance whose end the client has not marked is to finish now.
        self.wakers: set[Callable[[], None]] = set()  # Each interrupts one stream's wait for a message.

    def with_model(self, config: Config) -> Config:
        """Use the operator's model if it was trained for this config's preset."""
        fits = PRESETS[config.preset].model == self._own_preset
        return replace(config, model=self.settings.model) if fits else config

    def config_for(self, query: AudioQuery, output: Output) -> Config:
        """A client's settings, with the operator's target and focus unless it names its own."""
        defaults = {"target": self.settings.target, "focus": self.settings.focus}
        config = query.as_config(**defaults, audio=output == "audio", split=output == "text")
        config = self.with_model(config)
        return with_defaults(self.recognizer.adapt(config) if output == "text" else config)

    def with_input(self, config: Config, rate: int, channels: int) -> Config:
        """Set the input's rate, and the operator's layout if it fits the channels and the client names none."""
        layout = stated_layout(self.settings.layout)
        fits = layout is not None and len(layout) == channels
        return replace(config, sample_rate=rate, layout=config.layout or (layout if fits else None))

    def check_size(self, size: int) -> None:
        limit = self.settings.max_body_mb
        if size > limit * MEGABYTE:
            raise LimitError(f"The body is larger than the limit of {limit:g} MB. Use FLAC, or stream it.")

    def start(self) -> None:
        """Compile or load the kernels and any model, in a thread so that /healthz answers meanwhile."""
        loop = asyncio.get_running_loop()

        def warm() -> None:
            try:
                warm_up(tell=lambda notice: log("compiling", notice=notice))
                self.recognizer.wait_until_ready()
                log("ready")
            except Exception as error:  # Whatever it is, waiting clients must be let go.
                self._failure = " ".join([repr(error), *getattr(error, "__notes__", ())])
                log("cannot start", logging.ERROR, error=self._failure)
            with suppress(RuntimeError):  # The loop has stopped.
                loop.call_soon_threadsafe(self._warm.set)

        threading.Thread(target=warm, daemon=True).start()

    def check_running(self) -> None:
        if self.draining:
            raise UnavailableError("The service is stopping. Connect again, to reach another replica.")

    def check_ready(self) -> None:
        self.check_running()
        if not self._warm.is_set():
            raise UnavailableError(
                "The service is compiling its kernels, or loading its model. A first start takes up to a minute."
            )
        if self._failure:
            raise UnavailableError("The service could not load its model or its kernels. See its log.")

    async def wait_until_ready(self) -> None:
        await self._warm.wait()
        self.check_ready()

    @contextmanager
    def decoder_slot(self) -> Iterator[None]:
        with self._decoders.take(), metrics.RECOGNITIONS.track_inprogress():
            yield

    @asynccontextmanager
    async def recognition(self, config: Config, options: RecognitionOptions) -> AsyncIterator[Transcriber]:
        with self.decoder_slot():
            transcriber = await open_transcriber(self.recognizer, config, options)
            try:
                yield transcriber
            finally:
                await transcriber.close()

    def turn_rules(self, silence: Seconds | None) -> TurnRules:
        """The endpointer's rules, with the client's `silence`, or else the operator's."""
        return TurnRules(silence=silence or self.settings.silence)

    async def drain(self) -> None:
        """Fail readiness, and have each stream send its remaining frames and its state."""
        self.draining = True
        log("draining", streams=self.streams.taken, uploads=self.uploads.taken)
        await asyncio.sleep(_READ_GRACE)
        self.closing = True
        await self._wait_for_streams()
        self.overdue = True
        await self._wait_for_streams()

    async def _wait_for_streams(self) -> None:
        for wake in list(self.wakers):
            wake()
        with suppress(TimeoutError):
            async with asyncio.timeout(self.settings.drain_timeout / 2):
                while self.streams.taken:
                    await asyncio.sleep(_DRAIN_POLL)

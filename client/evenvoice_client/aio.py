"""The stream, for asyncio."""

import asyncio
import json
import logging
import random
import time
from contextlib import suppress
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import ConnectionClosed
from websockets.frames import CloseCode

from evenvoice_client.backlog import Backlog
from evenvoice_client.connection import Busy, Interruption, failure, open_connection, stream_url
from evenvoice_client.events import Audio, ClientError, Event, Features, Flushed, Reconnecting, Status, Words

DEFAULT_URL = "ws://127.0.0.1:8000"
Output = Literal["features", "audio", "text"]
Encoding = Literal["s16le", "f32le"]

_LOGGER = logging.getLogger(__package__)
_FIRST_BACKOFF = 0.1  # Seconds before the first retry. Each later wait is twice as long.
_MAX_BACKOFF = 2.0  # Seconds.
_KEEP_ALIVE_INTERVAL = 15.0  # Seconds without audio, after which an empty message is sent.
_HEALTHY_AFTER = 5.0  # Seconds. A connection that lasted this long resets the time allowed for retries.
_MAX_UTTERANCE = 70.0  # Seconds. Older audio belongs to no open utterance, so it is not kept for resending.
_MAX_FLOAT_SAMPLE = 8  # Floats may overshoot full scale. Larger ones are taken to be on the wrong scale.


class AsyncStream:
    """Send audio, and iterate over what comes back until `end` has been answered.

    If the connection drops, the stream connects again for up to `retry_for` seconds, hands over the
    last state that it got, and resends what was not answered, so no output is lost, and none is doubled
    unless talkers overlap just then.
    A service that is busy at first is waited for as long. One that is not there is an error at once.
    `settings` are the service's query parameters, such as `preset="kaldi"`. A `layout` implies `channels`.
    """

    def __init__(
        self,
        url: str = DEFAULT_URL,
        *,
        sample_rate: int,
        output: Output = "features",
        channels: int | None = None,
        encoding: Encoding = "s16le",
        api_key: str | None = None,
        state: dict[str, Any] | None = None,
        retry_for: float = 60.0,
        **settings: Any,
    ) -> None:
        if encoding not in ("s16le", "f32le"):
            raise ClientError(f"encoding cannot be {encoding!r}. Choose s16le or f32le.")
        if settings.get("output_encoding") not in (None, "s16le"):
            raise ClientError("A stream's audio comes as int16. Leave output_encoding out.")
        if channels is None:
            layout = settings.get("layout") or "auto"
            channels = 1 if layout.lower() == "auto" else len(layout)
        settings |= {"sample_rate": sample_rate, "output": output, "channels": channels, "encoding": encoding}
        self._url = stream_url(url, settings | {"resume": "true"})
        self._api_key = api_key
        self._retry_for = retry_for
        self._channels = channels
        self._floats = encoding == "f32le"
        self._backlog = Backlog(sample_rate, channels * (4 if self._floats else 2))
        self._events: asyncio.Queue[Event | None] = asyncio.Queue()
        self._sendable = asyncio.Event()
        self._room = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._ended = False
        self._failure: ClientError | None = None
        self._down_since: float | None = None
        self.state = state
        """The latest speaker state that the service sent. Pass it to a later stream, to start adapted."""
        self.ready: dict[str, Any] = {}
        """The service's first message: `dim`, `frame_shift`, `output_rate` and the settings in force."""

    async def __aenter__(self) -> Self:
        try:
            socket, self.ready = await open_connection(self._url, self._api_key)
        except Busy as busy:
            if not self._retry_for:
                raise
            _LOGGER.warning("The service is busy. Trying for up to %g s.", self._retry_for)
            socket, self.ready = await self._retry(busy, "The service had no room")
            self._down_since = None
        for warning in self.ready.get("warnings", ()):
            _LOGGER.warning("%s", warning)
        self._task = asyncio.create_task(self._run(socket))
        await asyncio.sleep(0)  # Once it has begun, the task closes the socket however it ends.
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._task is not None:
            self._task.cancel()
            with suppress(asyncio.CancelledError):
                await self._task

    async def send(self, samples: ArrayLike, *, wait: bool = True) -> None:
        """Queue int16 samples, or floats in [-1, 1], as (n,) or (n, channels).

        It waits while the service is far behind. A microphone cannot, so pass `wait=False` for one.
        """
        self.queue(self.encode(samples))
        if wait:
            await self.wait_for_room()

    def encode(self, samples: ArrayLike) -> bytes:
        """The first of `send`'s three steps, and the only one that another thread may take."""
        data = self._encode(np.asarray(samples))
        self._check_open()
        return data

    def queue(self, data: bytes) -> None:
        self._backlog.add(data)
        self._sendable.set()

    async def wait_for_room(self) -> None:
        while self._backlog.full and self._task is not None and not self._task.done():
            self._room.clear()
            await self._room.wait()

    async def flush(self) -> None:
        """End the utterance. A `Flushed` event follows its last output."""
        self._check_open()
        self._backlog.mark("flush")
        self._sendable.set()

    async def forget(self) -> None:
        """`flush`, and then have the focus forget the talker and the bystander."""
        self._check_open()
        self._backlog.mark("forget")
        self._sendable.set()

    async def end(self) -> None:
        """End the stream. Iteration stops after its last output."""
        self._check_open()
        self._backlog.mark("end")
        self._ended = True
        self._sendable.set()

    def unanswered(self) -> NDArray[Any]:
        """The (n, channels) samples whose output has not come. After a failure, they are all that is left of them."""
        return np.frombuffer(self._backlog.unanswered, "<f4" if self._floats else "<i2").reshape(-1, self._channels)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        event = await self._events.get()
        if event is None:
            self._events.put_nowait(None)
            raise self._failure or StopAsyncIteration
        return event

    async def next_events(self) -> list[Event]:
        """The next event and all that are ready behind it, or none at the stream's end."""
        first = await anext(self, None)
        events = [] if first is None else [first]
        while events and not self._events.empty():
            event = self._events.get_nowait()
            if event is None:
                self._events.put_nowait(None)
                break
            events.append(event)
        return events

    def _check_open(self) -> None:
        if self._failure:
            raise self._failure
        if self._task is None or self._task.done() or self._ended:
            raise ClientError("The stream is not open. Use it inside `with`, and before `end`.")

    def _encode(self, samples: np.ndarray) -> bytes:
        if samples.ndim not in (1, 2) or (samples.shape[1:] or (1,)) != (self._channels,):
            raise ClientError(f"The samples have shape {samples.shape}, but the stream has channels={self._channels}.")
        if samples.dtype == np.int16:
            return (samples / 32768).astype("<f4").tobytes() if self._floats else samples.astype("<i2").tobytes()
        if samples.dtype.kind != "f" or not (np.abs(samples) <= _MAX_FLOAT_SAMPLE).all():
            raise ClientError("Samples must be int16, or finite floats in [-1, 1]. Convert or scale them.")
        if self._floats:
            return samples.astype("<f4").tobytes()
        return np.clip(np.rint(samples * 32768), -32768, 32767).astype("<i2").tobytes()

    async def _run(self, socket: ClientConnection) -> None:
        try:
            while True:
                try:
                    await self._converse(socket)
                    return
                except Interruption as interruption:
                    self._events.put_nowait(Reconnecting(str(interruption)))
                    socket, _ = await self._retry(interruption, "The stream was lost")
        except ClientError as error:
            self._failure = error
        finally:
            self._events.put_nowait(None)
            self._room.set()

    async def _retry(self, cause: Interruption, problem: str) -> tuple[ClientConnection, dict[str, Any]]:
        """The time allowed counts from the last answer, so a service that only accepts cannot hold us for ever."""
        self._down_since = self._down_since or time.monotonic()
        wait = _FIRST_BACKOFF
        while (left := self._down_since + self._retry_for - time.monotonic()) > 0:
            await asyncio.sleep(min(left, wait * random.uniform(0.5, 1)))  # Jitter spreads a replica's clients out.
            wait = min(2 * wait, _MAX_BACKOFF)
            try:
                async with asyncio.timeout(max(left, 1)):
                    return await open_connection(self._url, self._api_key)
            except Interruption as interruption:
                cause = interruption
            except TimeoutError:
                break
        raise ClientError(f"{problem}, and {self._retry_for:g} s of retrying did not help. {cause}")

    async def _converse(self, socket: ClientConnection) -> None:
        self._backlog.rewind()
        writer = asyncio.create_task(self._write(socket))
        began = time.monotonic()
        try:
            await self._read(socket)
        except ConnectionClosed as closed:
            if time.monotonic() - began > _HEALTHY_AFTER:  # A quiet stream gets no answers, but was healthy.
                self._down_since = None
            if closed.rcvd is not None and closed.rcvd.code == CloseCode.MESSAGE_TOO_BIG:
                raise ClientError("The service refuses messages this large. Raise its --max-message-mb.") from None
            raise Interruption("The connection dropped.") from None
        finally:
            writer.cancel()
            await socket.close()

    async def _write(self, socket: ClientConnection) -> None:
        with suppress(ConnectionClosed):  # `_read` gets the same exception, and `_converse` handles it.
            if self.state is not None:
                await socket.send(json.dumps({"type": "state", "state": self.state}))
            while True:
                message = self._backlog.next_message()
                if message is not None:
                    self._room.set()
                    await socket.send(message if isinstance(message, bytes) else json.dumps({"type": message}))
                    continue
                self._sendable.clear()
                try:
                    async with asyncio.timeout(_KEEP_ALIVE_INTERVAL):
                        await self._sendable.wait()
                except TimeoutError:
                    await socket.send(b"")

    async def _read(self, socket: ClientConnection) -> None:
        shift = self.ready["frame_shift"]
        rate = self.ready["output_rate"]
        emit = self._events.put_nowait
        answered = 0.0  # The seconds of this utterance whose output has arrived.
        earlier_frames = 0  # The frames of the earlier utterances on this connection.
        channels = None
        while True:
            data = await socket.recv()
            if isinstance(data, bytes):
                if self.ready["output"] == "audio":
                    samples = np.frombuffer(data, "<i2").astype(np.int16)
                    emit(Audio(samples, rate))
                    answered += len(samples) / rate
                else:
                    rows = np.frombuffer(data, "<f4").astype(np.float32).reshape(-1, self.ready["dim"])
                    emit(Features(rows))
                    answered += len(rows) * shift
                self._backlog.answered(answered)
                continue
            message = json.loads(data)
            self.state = message.get("state", self.state)
            kind = message["type"]
            if kind == "error":
                raise failure(message)
            self._down_since = None
            if kind == "status":
                seconds = (message["frames"] - earlier_frames) * shift
                self._backlog.processed(seconds)
                self._backlog.answered(seconds - _MAX_UTTERANCE)
                origin = self._backlog.utterance_start - earlier_frames * shift  # The stream's time at frame 0.
                dropped = tuple(
                    (round(origin + first * shift, 3), round(origin + end * shift, 3))
                    for first, end in message.get("dropped", ())
                )
                echo = message.get("echo_delay"), message.get("erle_db")
                channels = (message.get("channels") or {}).get("description", channels)
                tracks = message["warp"], message["speech"], message["snr_db"]
                emit(Status(*tracks, self._backlog.delay, dropped, *echo, channels))
                for warning in message.get("warnings", ()):
                    _LOGGER.warning("%s", warning)
            elif kind in ("partial", "final"):
                self._backlog.answered(message.get("answered", 0))
                emit(Words(message["text"], kind == "final"))
            elif kind == "flushed":
                self._backlog.flushed()
                answered = 0.0
                earlier_frames = message["frames"]
                emit(Flushed())
            elif kind == "done":
                if message["reason"] == "end":
                    return
                raise Interruption("The service is stopping.")
            self._sendable.set()

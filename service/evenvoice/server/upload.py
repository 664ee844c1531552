"""A request's body to frames. Its decoding and processing run in threads, a block at a time."""

import asyncio
import json
import tempfile
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from typing import IO, Any, NamedTuple

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect, Request

from evenvoice.config import Config
from evenvoice.engine.chain import stream_utterance
from evenvoice.engine.frames import Frames
from evenvoice.engine.processor import Processor
from evenvoice.errors import EvenvoiceError
from evenvoice.io.audio.channels import Block
from evenvoice.io.audio.files import Recording, open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.states import LARGEST
from evenvoice.server import metrics
from evenvoice.server.error_codes import ProtocolError, UnavailableError
from evenvoice.server.worker import Worker

IN_MEMORY = 4 << 20
UPLOAD_SLOT = "evenvoice.upload"
"""The key in a request's scope of what holds its place among the uploads."""
_MOST_FIELDS = 128
_REMEDY = "Send the audio as one file in the field named file, or as the whole body."


class Body(NamedTuple):
    file: IO[bytes]
    fields: Mapping[str, list[str]]
    gone: asyncio.Future[Any]  # Done once the client has left.
    held: ExitStack  # Closing it gives up the file, and its place among the uploads.


@contextmanager
def temporary_space() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UnavailableError(
            f"The service has no temporary space for this upload ({error.strerror}). Stream it, or tell the operator."
        ) from None


@asynccontextmanager
async def received(request: Request) -> AsyncIterator[Body]:
    """The audio's bytes, and the other fields if it came in a form."""
    with temporary_space(), ExitStack() as files, ExitStack() as held:
        if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
            file, fields = await _form(request, files)
        else:
            file, fields = files.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY)), {}
            async for data in request.stream():
                file.write(data)
        held.push(request.scope[UPLOAD_SLOT])
        held.push(files)
        gone = asyncio.ensure_future(request.receive())  # After the body, the only message is the disconnection.
        try:
            yield Body(file, fields, gone, held)
        finally:
            gone.cancel()
            held.pop_all()  # An answer that is sent from a temporary file keeps the place.


async def _form(request: Request, held: ExitStack) -> tuple[IO[bytes], dict[str, list[str]]]:
    try:
        form = await MultiPartParser(request.headers, request.stream(), max_files=2, max_fields=_MOST_FIELDS).parse()
    except EvenvoiceError:
        raise
    except (MultiPartException, ValueError, LookupError) as error:
        raise ProtocolError(f"The form cannot be read ({getattr(error, 'message', error)}). {_REMEDY}") from None
    for _, part in form.multi_items():
        if isinstance(part, UploadFile):
            held.enter_context(part.file)
    audio, *others = form.getlist("file") or [""]
    if not isinstance(audio, UploadFile) or others:
        raise ProtocolError(f"The form has {'two files' if others else 'no file'} in the field named file. {_REMEDY}")
    fields: dict[str, list[str]] = {}
    for name, part in form.multi_items():
        if name != "file":
            text = part if isinstance(part, str) else await part.read(LARGEST)
            fields.setdefault(name, []).append(text if isinstance(text, str) else _decoded(text))
    return audio.file, fields


def _decoded(data: bytes) -> str:
    return data.decode(json.detect_encoding(data), errors="replace")


class Upload:
    """A recording and its processor. `warnings` and `seconds` are complete once the frames have been read."""

    def __init__(self, recording: Recording, processor: Processor, gone: asyncio.Future[Any]) -> None:
        self._recording, self.processor, self.warnings = recording, processor, recording.warnings
        self._gone, self.seconds = gone, 0.0

    def frames(self, prime: bool) -> Iterator[Frames]:
        """Taking the next of these does signal work, so do it in a thread."""
        for frames in stream_utterance(self.processor, self._blocks(), prime):
            if self._gone.done():
                raise ClientDisconnect
            yield frames
        metrics.sample(frames)

    def _blocks(self) -> Iterator[Block]:
        for block in self._recording:
            self.seconds += len(block) / self._recording.rate
            metrics.count_audio(len(block) / self._recording.rate)
            yield block


@asynccontextmanager
async def opened(
    worker: Worker, body: Body, options: InputOptions, config: Config, state: Any = None
) -> AsyncIterator[Upload]:
    with ExitStack() as held:
        opening = open_audio(body.file, options, worker.settings.max_duration)
        recording = await run_in_threadpool(held.enter_context, opening)
        yield Upload(recording, Processor(replace(config, sample_rate=recording.rate), state), body.gone)

"""A request's body to frames. Its decoding and processing run in threads, a block at a time."""

import tempfile
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from typing import IO, Any, NamedTuple

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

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
_REMEDY = "Send the audio as one file in the field named file, or as the whole body."


class Body(NamedTuple):
    file: IO[bytes]
    fields: dict[str, bytes | str]


@asynccontextmanager
async def received(request: Request, fields: Collection[str]) -> AsyncIterator[Body]:
    """The audio's bytes, and those of the other `fields` that the form has."""
    try:
        with ExitStack() as held:
            if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
                yield await _form(request, fields, held)
            else:
                file = held.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY))
                async for data in request.stream():
                    file.write(data)
                yield Body(file, {})
    except OSError as error:
        raise UnavailableError(
            f"The service has no temporary space for this upload ({error.strerror}). Stream it, or tell the operator."
        ) from None


async def _form(request: Request, fields: Collection[str], held: ExitStack) -> Body:
    try:
        form = await MultiPartParser(request.headers, request.stream(), max_files=2, max_fields=8).parse()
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
    if form.keys() - {"file", *fields}:
        raise ProtocolError(
            f"The form has fields other than file and {', '.join(fields)}. Put parameters in the query string."
        )
    parts = {name: form[name] for name in fields if name in form}
    return Body(audio.file, {name: p if isinstance(p, str) else await p.read(LARGEST) for name, p in parts.items()})


class Upload:
    """A recording and its processor. `warnings` is complete once the frames have been read."""

    def __init__(self, recording: Recording, processor: Processor) -> None:
        self._recording, self.processor, self.warnings = recording, processor, recording.warnings
        self.state: dict[str, Any] | None = None  # For the answer, if the client asked for it.

    def frames(self, prime: bool) -> Iterator[Frames]:
        """Taking the next of these does signal work, so do it in a thread."""
        for frames in stream_utterance(self.processor, self._blocks(), prime):
            yield frames
        metrics.sample(frames)

    def _blocks(self) -> Iterator[Block]:
        for block in self._recording:
            metrics.count_audio(len(block) / self._recording.rate)
            yield block


@asynccontextmanager
async def opened(
    request: Request, file: IO[bytes], options: InputOptions, config: Config, state: Any = None
) -> AsyncIterator[Upload]:
    worker: Worker = request.app.state.worker
    with ExitStack() as held:
        opening = open_audio(file, options, worker.settings.max_duration)
        recording = await run_in_threadpool(held.enter_context, opening)
        yield Upload(recording, Processor(replace(worker.with_model(config), sample_rate=recording.rate), state))

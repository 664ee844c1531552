"""Take in a request's audio, as the whole body or in a form, and keep it in a temporary file."""

import asyncio
import json
import tempfile
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import ExitStack, asynccontextmanager, contextmanager
from typing import IO, Any, NamedTuple

from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from evenvoice.errors import EvenvoiceError
from evenvoice.io.states import MAX_STATE_BYTES
from evenvoice.server.errors import ProtocolError, UnavailableError

IN_MEMORY_BYTES = 4 << 20  # A larger temporary file moves to disk.
UPLOAD_SLOT = "evenvoice.upload"  # The key in a request's scope of the ExitStack that holds its upload slot.
_MAX_FIELDS = 128
_REMEDY = "Send the audio as one file in the field named file, or as the whole body."


class Body(NamedTuple):
    file: IO[bytes]
    fields: Mapping[str, list[str]]  # The form's other fields.
    disconnected: asyncio.Future[Any]  # It completes when the client disconnects.
    held: ExitStack  # Closing it releases the file and the upload slot.


@contextmanager
def temporary_space() -> Iterator[None]:
    """Turn a failure to write a temporary file into an error for the client."""
    try:
        yield
    except OSError as error:
        failure = UnavailableError(
            f"The service has no temporary space for this upload ({error.strerror}). Stream it, or tell the operator."
        )
        failure.add_note(repr(error))
        raise failure from None


@asynccontextmanager
async def received(request: Request) -> AsyncIterator[Body]:
    """The audio's bytes, and the other fields if it came in a form."""
    with temporary_space(), ExitStack() as files, ExitStack() as held:
        if request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
            file, fields = await _form(request, files)
        else:
            file = files.enter_context(tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES))
            fields = {}
            async for data in request.stream():
                file.write(data)
        held.push(request.scope[UPLOAD_SLOT])
        held.push(files)
        disconnected = asyncio.ensure_future(request.receive())  # No other message follows the body.
        try:
            yield Body(file, fields, disconnected, held)
        finally:
            disconnected.cancel()
            held.pop_all()  # The slot stays taken while an answer is sent from a temporary file.


async def _form(request: Request, held: ExitStack) -> tuple[IO[bytes], dict[str, list[str]]]:
    try:
        form = await MultiPartParser(request.headers, request.stream(), max_files=2, max_fields=_MAX_FIELDS).parse()
    except EvenvoiceError:
        raise
    except (MultiPartException, ValueError, LookupError) as error:
        raise ProtocolError(f"The form cannot be read ({getattr(error, 'message', error)}). {_REMEDY}") from None
    for _, part in form.multi_items():
        if isinstance(part, UploadFile):
            held.enter_context(part.file)
    if len(form.getlist("file")) > 1:
        raise ProtocolError(f"The form has two files in the field named file. {_REMEDY}")
    audio = form.get("file")
    if not isinstance(audio, UploadFile):
        raise ProtocolError(f"The form has no file in the field named file. {_REMEDY}")
    fields: dict[str, list[str]] = {}
    for name, part in form.multi_items():
        if name != "file":
            text = part if isinstance(part, str) else _decoded(await part.read(MAX_STATE_BYTES))
            fields.setdefault(name, []).append(text)
    return audio.file, fields


def _decoded(data: bytes) -> str:
    return data.decode(json.detect_encoding(data), errors="replace")

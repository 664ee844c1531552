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
from evenvoice.io.states import LARGEST
from evenvoice.server.errors import ProtocolError, UnavailableError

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

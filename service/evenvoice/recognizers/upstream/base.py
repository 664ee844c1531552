"""What all upstreams share: timeouts, the explanation of failures, and the hiding of secrets."""

import asyncio
import base64
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import ClassVar
from urllib.parse import unquote, unquote_plus, urlsplit

from evenvoice.config import Config
from evenvoice.errors import EvenvoiceError, RecognizerError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import for_audio
from evenvoice.recognizers.settings import RecognizerSettings

MAX_ANSWER_BYTES = 16 << 20
# These two, like every fault, complete the sentence "The upstream recognizer ...".
CLOSED = "closed the connection in mid-stream"
UNREACHABLE = "cannot be reached"
PARSE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, RecursionError)  # What a malformed answer raises.
_MIN_SECRET_LENGTH = 6  # A shorter name or value in the URL is a setting, and hiding it would garble messages.
_MAX_QUOTE_LENGTH = 300


def _secrets_in(url: str) -> list[str]:
    """The URL's query values and login, in each form in which a server or a library might quote them."""
    parts = urlsplit(url)
    query_values = [field.partition("=")[2] or field for field in parts.query.split("&")]
    login = unquote(f"{parts.username}:{parts.password or ''}")
    basic_auth = base64.b64encode(login.encode()).decode()
    secrets = [each for each in (*query_values, parts.username or "", basic_auth) if len(each) >= _MIN_SECRET_LENGTH]
    secrets.append(parts.password or "")
    return [form for each in secrets for form in (each, unquote(each), unquote_plus(each))]


def _root_cause(error: Exception) -> str:
    """The innermost exception's type and message. A parse error may quote the transcript, so only its type is given."""
    while isinstance(inner := error.__cause__ or error.__context__, Exception):
        error = inner
    name = type(error).__name__
    return name if isinstance(error, PARSE_ERRORS) else f"{name}: {error}".rstrip(": ")


class Upstream:
    ANSWER: ClassVar[str]  # How error messages name a well-formed answer.
    FAULTS: ClassVar[dict[type[Exception], str]] = {}  # What the library's exceptions mean, the most specific first.

    def __init__(self, settings: RecognizerSettings) -> None:
        key = settings.upstream_api_key
        self.settings = settings
        self.url = settings.upstream or ""
        self.path = unquote(urlsplit(self.url).path).rstrip("/")
        self.headers = {"Authorization": f"Bearer {key}"} if key else {}
        self._secrets = [key, *_secrets_in(self.url)]

    def adapt(self, config: Config) -> Config:
        return for_audio(config)

    def wait_until_ready(self) -> None:
        """An upstream may start later than evenvoice, so it is not waited for."""

    async def close(self) -> None:
        """Sessions own the connections, so there is nothing to close."""

    def quoted(self, text: object) -> str:
        """The start of what the upstream or a library said, without a URL or a key."""
        said = re.sub(r"\b[a-z]{2,5}://\S+", "the URL", str(text))
        for secret in filter(None, self._secrets):
            said = said.replace(secret, "the key")
        return said[:_MAX_QUOTE_LENGTH]

    def failure(
        self, fault: str, cause: object, remedy: str = "Try again, or have its operator check it."
    ) -> RecognizerError:
        """A client is told the fault. The cause is a note, for the log or for the command's user."""
        error = RecognizerError(f"The upstream recognizer {fault}. {remedy}")
        error.add_note(self.quoted(cause))
        return error

    @asynccontextmanager
    async def guarded(self, audio: Seconds = 0) -> AsyncIterator[None]:
        """Time out an exchange, allowing for its seconds of `audio`, and turn any failure into a `RecognizerError`."""
        seconds = self.settings.upstream_timeout + int(audio)
        faults: dict[type[Exception], str] = {TimeoutError: f"did not answer within {seconds:g} s"}
        faults |= self.FAULTS | {OSError: UNREACHABLE}
        faults |= dict.fromkeys(PARSE_ERRORS, f"sent a reply that is not {self.ANSWER}")
        try:
            async with asyncio.timeout(seconds):
                yield
        except EvenvoiceError:
            raise
        except tuple(faults) as error:
            fault = next(meaning for kind, meaning in faults.items() if isinstance(error, kind))
            raise self.failure(fault, _root_cause(error)) from None

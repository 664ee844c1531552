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
CLOSED = "closed the connection in mid-stream"
UNREACHABLE = "cannot be reached"
PARSE_ERRORS = (ValueError, LookupError, TypeError, AttributeError, RecursionError)  # What a malformed answer raises.
_MIN_SECRET_LENGTH = 6  # A shorter name or value in the URL is a setting, and hiding it would garble messages.
_MAX_QUOTE_LENGTH = 300


class Upstream:
    ANSWER: ClassVar[str]  # How error messages name a well-formed answer.
    FAULTS: ClassVar[dict[type[Exception], str]] = {}  # What the library's exceptions mean, the most specific first.

    def __init__(self, settings: RecognizerSettings) -> None:
        self.settings, self.url, key = settings, settings.upstream or "", settings.upstream_api_key
        self.headers = {"Authorization": f"Bearer {key}"} if key else {}
        url = urlsplit(self.url)
        self.path = unquote(url.path).rstrip("/")
        login = base64.b64encode(unquote(f"{url.username}:{url.password or ''}").encode()).decode()
        in_url = [*(part.partition("=")[2] or part for part in url.query.split("&")), url.username or "", login]
        written = [*(each for each in in_url if len(each) >= _MIN_SECRET_LENGTH), url.password or ""]
        self._secrets = [key, *(form(each) for each in written for form in (str, unquote, unquote_plus))]

    def adapt(self, config: Config) -> Config:
        return for_audio(config)

    def wait_until_ready(self) -> None:
        """An upstream may start after us."""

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
            fault, root = next(said for kind, said in faults.items() if isinstance(error, kind)), error
            while isinstance(inner := root.__cause__ or root.__context__, Exception):
                root = inner
            # A parse error may quote the transcript, which is never logged.
            cause = type(root).__name__ + ("" if isinstance(root, PARSE_ERRORS) else f": {root}")
            raise self.failure(fault, cause.rstrip(": ")) from None

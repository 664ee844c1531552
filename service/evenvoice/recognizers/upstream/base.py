"""What all recognizers elsewhere have in common: they are sent audio, and can fail in the same ways."""

import asyncio
import base64
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import ClassVar
from urllib.parse import unquote, unquote_plus, urlsplit

from evenvoice.config import Config
from evenvoice.errors import EvenvoiceError, RecognizerError
from evenvoice.presets import Seconds
from evenvoice.recognizers.base import ModelInfo
from evenvoice.recognizers.settings import RecognizerSettings

LARGEST_ANSWER = 16 << 20
"""Bytes."""
CLOSED, UNREACHABLE = "closed the connection in mid-stream", "cannot be reached"
NONSENSE = (ValueError, LookupError, TypeError, AttributeError, RecursionError)
_SHORTEST_SECRET = 6
"""Of a name or a value in the URL. A shorter one is a setting, and hiding it would garble a message."""


class Upstream:
    ANSWER: ClassVar[str]
    """What a proper answer is called."""
    FAULTS: ClassVar[dict[type[Exception], str]] = {}
    """What its library's exceptions mean, the most particular first."""

    def __init__(self, settings: RecognizerSettings) -> None:
        self.settings, self.url, key = settings, settings.upstream or "", settings.upstream_api_key
        self.headers = {"Authorization": f"Bearer {key}"} if key else {}
        url = urlsplit(self.url)
        self.path = unquote(url.path).rstrip("/")
        login = base64.b64encode(unquote(f"{url.username}:{url.password or ''}").encode()).decode()
        in_url = [*(part.partition("=")[2] or part for part in url.query.split("&")), url.username or "", login]
        written = [*(each for each in in_url if len(each) >= _SHORTEST_SECRET), url.password or ""]
        self._secrets = [key, *(form(each) for each in written for form in (str, unquote, unquote_plus))]

    def adapt(self, config: Config) -> Config:
        return replace(config, audio=True, features="mfcc", deltas=0)

    def default_model(self, name: str) -> ModelInfo:
        language = self.settings.upstream_language
        return ModelInfo(self.settings.upstream_model or name, [language] if language else [])

    async def close(self) -> None:
        """Sessions own the connections, so there is nothing to close."""

    def quoted(self, text: object) -> str:
        """The start of what the upstream or a library said, without a URL or a key."""
        said = re.sub(r"\b[a-z]{2,5}://\S+", "the URL", str(text))
        for secret in filter(None, self._secrets):
            said = said.replace(secret, "the key")
        return said[:300]

    def failure(
        self, fault: str, cause: object, remedy: str = "Try again, or have its operator check it."
    ) -> RecognizerError:
        """A client is told the fault. The cause is a note, for the log or for the command's user."""
        error = RecognizerError(f"The upstream recognizer {fault}. {remedy}")
        error.add_note(self.quoted(cause))
        return error

    @asynccontextmanager
    async def guarded(self, audio: Seconds = 0) -> AsyncIterator[None]:
        """Bound an exchange about that much audio in time, and turn whatever goes wrong into a `RecognizerError`."""
        seconds = self.settings.upstream_timeout + int(audio)
        faults: dict[type[Exception], str] = {TimeoutError: f"did not answer within {seconds:g} s"}
        faults |= (
            self.FAULTS | {OSError: UNREACHABLE} | dict.fromkeys(NONSENSE, f"sent a reply that is not {self.ANSWER}")
        )
        try:
            async with asyncio.timeout(seconds):
                yield
        except EvenvoiceError:
            raise
        except tuple(faults) as error:
            fault, root = next(said for kind, said in faults.items() if isinstance(error, kind)), error
            while isinstance(inner := root.__cause__ or root.__context__, Exception):
                root = inner
            # The text of nonsense may quote the words that were heard, which are never logged.
            cause = type(root).__name__ + ("" if isinstance(root, NONSENSE) else f": {root}")
            raise self.failure(fault, cause.rstrip(": ")) from None

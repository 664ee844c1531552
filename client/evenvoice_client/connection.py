"""Open one connection to /v1/stream, and say plainly why that failed."""

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from evenvoice_client.events import ClientError

_ROUTE = "/v1/stream"
_OPEN_TIMEOUT = 90  # Seconds. A service that has just been installed answers only when it has compiled its kernels.
_PING_TIMEOUT = 20  # Seconds.
_TEXT_PING_TIMEOUT = 120  # Seconds. While its upstream recognizes an utterance, the service answers no ping.


class Interruption(ClientError):
    """A temporary failure, which is worth a retry."""


class Busy(Interruption):
    """The service is there, but has no room for another stream yet."""


def stream_url(base: str, parameters: Mapping[str, Any]) -> str:
    try:
        parts = urlsplit(base if "://" in base else f"ws://{base}")
        scheme = {"ws": "ws", "http": "ws", "wss": "wss", "https": "wss"}[parts.scheme]
        if not parts.hostname or parts.port == 0:
            raise ValueError
    except (KeyError, ValueError):
        raise ClientError(f"{base} is not the URL of a service. Give one such as ws://127.0.0.1:8000.") from None
    query = dict(parse_qsl(parts.query)) | {name: value for name, value in parameters.items() if value is not None}
    path = parts.path.rstrip("/").removesuffix(_ROUTE) + _ROUTE
    return parts._replace(scheme=scheme, path=path, query=urlencode(query), fragment="").geturl()


def failure(message: Mapping[str, Any]) -> ClientError:
    """The exception for an `error` message."""
    kinds = {"busy": Busy, "unavailable": Interruption, "idle": Interruption}
    return kinds.get(message.get("kind", ""), ClientError)(message.get("error", "The service failed. See its log."))


async def open_connection(url: str, api_key: str | None) -> tuple[ClientConnection, dict[str, Any]]:
    """The socket, and its `ready` message."""
    parts = urlsplit(url)
    place = parts.netloc.rpartition("@")[2]
    try:
        socket = await connect(
            url,
            additional_headers={"Authorization": f"Bearer {api_key}"} if api_key else None,
            proxy=None if parts.hostname in ("127.0.0.1", "localhost", "::1") else True,
            compression=None,
            max_size=None,
            open_timeout=_OPEN_TIMEOUT,
            ping_interval=5,
            ping_timeout=_TEXT_PING_TIMEOUT if ("output", "text") in parse_qsl(parts.query) else _PING_TIMEOUT,
            close_timeout=1,
        )
    except InvalidStatus as error:
        status = error.response.status_code
        if status == 401:
            remedy = "Give the right one, as --api-key or EVENVOICE_API_KEY."
            raise ClientError(f"{place} refused the API key. {remedy}") from None
        if status == 429:
            raise Busy(f"{place} is busy (HTTP 429). Try again later.") from None
        kind = Interruption if status >= 500 else ClientError
        remedy = "Check that it is an evenvoice service, and is ready."
        raise kind(f"{place} answered with HTTP {status}. {remedy}") from None
    except (OSError, WebSocketException, ValueError):
        remedy = "Start one with `evenvoice serve`, or check the URL."
        raise Interruption(f"No service answers at {place}. {remedy}") from None
    try:
        first = json.loads(await socket.recv())
        if first["type"] == "ready":
            return socket, first
        problem = failure(first)
    except (WebSocketException, ValueError, KeyError, TypeError):
        problem = Interruption(f"{place} did not begin a stream. Check that it is an evenvoice service.")
    await socket.close()
    raise problem

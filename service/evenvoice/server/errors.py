"""The server's own errors, and the HTTP status and WebSocket close code with which each error reaches a client."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from starlette.responses import JSONResponse

from evenvoice import errors
from evenvoice.recognizers.base import RateLimitError
from evenvoice.server.monitoring import logs, metrics


class ProtocolError(errors.EvenvoiceError):
    """A request or a message breaks the protocol."""


class KeyRefusedError(errors.EvenvoiceError):
    """The API key is missing or wrong."""


class OriginRefusedError(errors.EvenvoiceError):
    """A page from another site made the request."""


class IdleError(errors.EvenvoiceError):
    """The client has sent nothing for too long."""


class BusyError(errors.EvenvoiceError):
    """A limit on concurrent work has been reached."""


class UnavailableError(errors.EvenvoiceError):
    """This worker is stopping, or cannot work."""


class Fault(NamedTuple):
    kind: str
    status: int
    close_code: int


_FAULTS = {
    errors.ConfigError: Fault("parameter", 400, 1008),
    ProtocolError: Fault("protocol", 400, 1008),
    errors.StateError: Fault("state", 400, 1008),
    KeyRefusedError: Fault("key", 401, 1008),
    OriginRefusedError: Fault("origin", 403, 1008),
    IdleError: Fault("idle", 408, 1008),
    errors.LimitError: Fault("limit", 413, 1009),
    errors.AudioError: Fault("audio", 422, 1007),
    BusyError: Fault("busy", 429, 1013),
    RateLimitError: Fault("busy", 429, 1013),
    errors.RecognizerError: Fault("recognizer", 503, 1011),
}
_DEFAULT_FAULT = Fault("unavailable", 503, 1013)
_HEADERS_BY_STATUS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}
_OPENAI_PATHS = ("/v1/audio/", "/v1/models", "/v1/realtime")


def report(error: errors.EvenvoiceError) -> Fault:
    """Count and log an error that a client is about to be told of."""
    fault = next((_FAULTS[kind] for kind in type(error).__mro__ if kind in _FAULTS), _DEFAULT_FAULT)
    metrics.ERRORS.labels(fault.kind).inc()
    logs.note(error=fault.kind)
    for note in getattr(error, "__notes__", ()):
        logs.note(cause=note)
    return fault


def error_response(error: errors.EvenvoiceError, path: str) -> JSONResponse:
    fault = report(error)
    if isinstance(error, RateLimitError):
        # Pass on the upstream's Retry-After and error code. A spent quota has no Retry-After, and a code of its own.
        wait = {"Retry-After": error.retry_after} if error.retry_after else None
        return refusal(str(error), fault.kind, fault.status, wait, path, error.code)
    return refusal(str(error), fault.kind, fault.status, _HEADERS_BY_STATUS.get(fault.status), path)


def refusal(
    message: str, kind: str, status: int, headers: Mapping[str, str] | None, path: str, code: str | None = None
) -> JSONResponse:
    """An error response, in OpenAI's format on OpenAI's paths and in evenvoice's on all others."""
    message = message.encode(errors="replace").decode()
    if not path.startswith(_OPENAI_PATHS):
        return JSONResponse({"error": message, "kind": kind}, status, headers)
    error = _openai_fault(message, kind, status, code)
    return JSONResponse({"error": error}, 400 if status == 422 else status, headers)


def openai_fault(error: errors.EvenvoiceError, fault: Fault) -> dict[str, Any]:
    """The `error` object of a Realtime event."""
    code = error.code if isinstance(error, RateLimitError) else None
    return _openai_fault(str(error), fault.kind, fault.status, code)


def _openai_fault(message: str, kind: str, status: int, code: str | None) -> dict[str, Any]:
    if status >= 500:
        family = "server_error"
    elif status == 429:
        family = "rate_limit_error"
    else:
        family = "invalid_request_error"
    code = code or ("invalid_api_key" if kind == "key" else kind)
    return {"message": message, "type": family, "param": None, "code": code}

"""ASGI middleware that checks the origin, the API key and the upload limits, and writes the access log."""

import asyncio
import hmac
import re
import time
from contextlib import ExitStack, nullcontext

from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from evenvoice.errors import EvenvoiceError
from evenvoice.server.admission.watchdog import Watchdog
from evenvoice.server.errors import IdleError, KeyRefusedError, OriginRefusedError, UnavailableError, error_response
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.uploads.body import UPLOAD_SLOT
from evenvoice.server.worker.shared import TICKET, Worker

_UPLOADS = ("/v1/features", "/v1/normalize", "/v1/transcribe", "/v1/audio/transcriptions")
_SOCKETS = ("/v1/stream", "/v1/realtime", "/vosk")
_KEY_SUBPROTOCOL = "openai-insecure-api-key."  # The key follows this prefix. Browsers set no headers on WebSockets.
# The probes, the page and /docs stay open: they hold nothing private, and an orchestrator has no key.
_GUARDED = ("/v1/", "/vosk", "/metrics")
# With this header, a proxy asks for 502 in place of 503 if no work was begun, so that it can safely resend the request.
_FAILOVER_HEADER = "evenvoice-failover"
_CLIENT_CLOSED_REQUEST = 499  # nginx's status for it. It is only logged.


class Admission:
    """Pure ASGI, because Starlette's own limits and CORS skip WebSockets."""

    def __init__(self, app: ASGIApp, worker: Worker) -> None:
        self._app = app
        self._worker = worker
        self._settings = worker.settings

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        watchdog = scope.get("state", {}).get(Watchdog.__name__)
        handle = self._admit if scope.get("path", "").startswith(_GUARDED) else self._app
        with watchdog.serving() if watchdog else nullcontext():
            await handle(scope, receive, send)

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        connection = HTTPConnection(scope)
        request_id = logs.begin(connection.headers.get("x-request-id", ""))
        began = time.monotonic()
        status = None
        is_http = scope["type"] == "http"

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            if "status" in message:
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id.encode())]
            await send(message)

        with ExitStack() as held:
            try:
                self._check_origin(connection)
                self._check_key(connection)
                if is_http and path in _UPLOADS and scope["method"] == "POST":
                    self._worker.check_size(int(connection.headers.get("content-length", 0)))
                    held.enter_context(self._worker.uploads.take())
                    receive = self._limited(receive)
                    scope[UPLOAD_SLOT] = held
                if path in _UPLOADS + _SOCKETS:
                    metrics.CONNECTIONS.labels(path).inc()
                    await self._worker.wait_until_ready()
                if path in _SOCKETS:
                    await self._worker.capacity.wait_turn()
            except EvenvoiceError as error:
                response = error_response(error, path)
                if isinstance(error, UnavailableError) and _FAILOVER_HEADER in connection.headers:
                    response.status_code = 502
                await response(scope, receive, send_noting_status)
            else:
                try:
                    await self._app(scope, receive, send_noting_status if is_http else send)
                except ClientDisconnect:
                    status = _CLIENT_CLOSED_REQUEST
                except asyncio.CancelledError:  # uvicorn's way to end an upload that has outlasted the drain.
                    if not (is_http and status is None and self._worker.draining):
                        raise
                    late = UnavailableError("The service stopped before this upload was done. Send it again.")
                    await error_response(late, path)(scope, receive, send_noting_status)
        seconds = time.monotonic() - began
        if path in _UPLOADS:
            metrics.LATENCY.labels(path).observe(seconds)
        is_routine_scrape = path == "/metrics" and status == 200
        if status is not None and not is_routine_scrape:
            method = scope.get("method", "GET")
            logged_path = path[: logs.MAX_LOGGED_CHARACTERS]
            logs.log_end("request", method=method, path=logged_path, status=status, seconds=seconds)

    def _check_key(self, connection: HTTPConnection) -> None:
        key = self._settings.api_key
        headers = connection.headers
        if not key:
            return
        scheme, _, token = headers.get("authorization", "").partition(" ")
        bearer = token.strip() if scheme.lower() == "bearer" else ""
        offered = [
            bearer.encode("latin-1"),
            headers.get("x-api-key", "").encode("latin-1"),
            connection.query_params.get("api_key", "").encode(),
        ]
        for name in connection.scope.get("subprotocols", ()):
            if name.startswith(_KEY_SUBPROTOCOL):
                offered.append(name.removeprefix(_KEY_SUBPROTOCOL).encode(errors="replace"))
        if not any(hmac.compare_digest(each, key.encode()) for each in offered):
            raise KeyRefusedError("The API key is missing or wrong. Send it as 'Authorization: Bearer KEY'.")

    def _check_origin(self, connection: HTTPConnection) -> None:
        """Browsers let any page open a socket or post a form to any host, so the service must check Origin itself.

        A proxy may rewrite Host, so Sec-Fetch-Site, X-Forwarded-Host or the ticket can also show that a page is ours.
        """
        headers = connection.headers
        allowed = self._settings.origins
        origin = headers.get("origin", "").lower()
        if not origin or origin in allowed or "*" in allowed or headers.get("sec-fetch-site") == "same-origin":
            return
        if self._worker.ticket in (headers.get(TICKET), headers.get("sec-websocket-protocol")):
            return
        hosts = [headers.get("host", ""), *headers.get("x-forwarded-host", "").split(",")]
        origin_host = origin.partition("://")[2]
        if origin_host and origin_host in {host.strip().lower() for host in hosts}:
            return
        shown = origin if re.fullmatch(r"[\w.:/\[\]-]{1,100}", origin, re.ASCII) else "ORIGIN"
        remedy = f"If you trust it, start the service with --allow-origins {shown}"
        if origin == "null":
            remedy = "That is a page opened as a file. Serve it over HTTP, and list its origin in --allow-origins"
        error = OriginRefusedError(f"A page from {shown} may not use the service. {remedy}.")
        error.add_note(str(error))  # A browser hides this answer from the page, so the log has to say it.
        raise error

    def _limited(self, receive: Receive) -> Receive:
        """Wrap `receive`, so that it refuses a body that stalls or grows past the limit."""
        size = 0
        complete = False

        async def limited() -> Message:
            nonlocal size, complete
            try:
                async with asyncio.timeout(None if complete else self._settings.idle_timeout):
                    message = await receive()
            except TimeoutError:
                raise IdleError(f"The upload stalled for {self._settings.idle_timeout:g} s. Send it again.") from None
            size += len(message.get("body", b""))
            complete = not message.get("more_body", False)
            self._worker.check_size(size)
            return message

        return limited

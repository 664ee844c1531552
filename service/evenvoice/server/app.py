"""Put the routes, their admission and the page together."""

import asyncio
import logging
import signal
import warnings
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

from fastapi import FastAPI, Request, Security
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import FileResponse, JSONResponse
from starlette.routing import WebSocketRoute
from starlette.staticfiles import StaticFiles
from starlette.websockets import WebSocket, WebSocketDisconnect
from websockets import CloseCode

from evenvoice import __version__
from evenvoice.errors import ConfigWarning, EvenvoiceError
from evenvoice.server import schemas
from evenvoice.server.admission.middleware import Admission
from evenvoice.server.admission.watchdog import STALL_TIMEOUT
from evenvoice.server.errors import error_response, refusal
from evenvoice.server.monitoring.logs import log
from evenvoice.server.protocols import openai, rest, status, stream, vosk
from evenvoice.server.protocols.realtime import connection as realtime
from evenvoice.server.settings import Settings
from evenvoice.server.worker.garbage import space_out_collections
from evenvoice.server.worker.shared import Worker

_PAGE = Path(__file__).parent / "page"
_PAGE_POLICY = "default-src 'self'; media-src blob:; img-src 'self' data:; connect-src 'self' ws: wss:"
_SOCKET_ADVICE = "Use /vosk for Vosk's protocol, /v1/realtime for OpenAI's, or /v1/stream."
_DESCRIPTION = """Speech without noise, bystanders or echo, as audio, features or words.

The WebSocket routes `/v1/stream`, `/v1/realtime` and `/vosk` are not shown here. The project's docs describe them.
"""


def create_app(settings: Settings, ticket: str) -> FastAPI:
    warnings.simplefilter("ignore", ConfigWarning)  # Clients get these in responses, and the log must stay JSON.
    worker = Worker(settings, ticket)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Any]]:
        worker.start()
        _drain_before_stopping(worker)
        with ExitStack() as held:
            for chore in (worker.capacity.watch(), space_out_collections(worker.capacity)):
                task = asyncio.create_task(chore)
                held.callback(task.cancel)
            if address := settings.wyoming_address:
                from evenvoice.server.protocols.wyoming.connection import listen

                wyoming_server = await listen(worker, *address)
                held.callback(wyoming_server.close)
            yield {STALL_TIMEOUT: settings.idle_timeout}
        await worker.recognizer.close()

    # Every link is relative, so that the pages work under whatever prefix a proxy gives them.
    app: FastAPI = FastAPIOffline(
        title="evenvoice",
        version=__version__,
        description=_DESCRIPTION,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        static_url="/static-offline-docs",
        servers=[{"url": "."}],
    )
    app.state.worker = worker
    # `Admission` checks the key. This only declares it, which gives /docs its Authorize button.
    key = [Security(HTTPBearer(auto_error=False, scheme_name="API key"))] if settings.api_key else []
    for module in (stream, realtime, vosk):
        app.include_router(module.router)
    for module in (rest, openai, status):
        app.include_router(module.router, dependencies=key)
    app.router.routes += [WebSocketRoute("/", _misdirected), WebSocketRoute("/{path:path}", _not_found)]
    app.mount("/page", StaticFiles(directory=_PAGE))

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html", headers={"Content-Security-Policy": _PAGE_POLICY})

    @app.get("/docs", include_in_schema=False)
    async def docs() -> FileResponse:
        return FileResponse(_PAGE / "docs.html")

    @app.exception_handler(EvenvoiceError)
    async def refused(request: Request, error: EvenvoiceError) -> JSONResponse:
        return error_response(error, request.scope["path"])

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> JSONResponse:
        return error_response(schemas.explain(error.errors()[0]), request.scope["path"])

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> JSONResponse:
        message = f"{error.detail}. /docs lists the routes."
        return refusal(message, "route", error.status_code, error.headers, request.scope["path"])

    app.add_middleware(Admission, worker=worker)
    if settings.origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.origins,
            allow_methods=["GET", "POST"],
            allow_headers=["*"],
            expose_headers=[
                "Evenvoice-Warnings",
                "Evenvoice-Channels",
                "Evenvoice-State",
                "X-Request-ID",
                "Retry-After",
            ],
        )
    return app


async def _misdirected(socket: WebSocket) -> None:
    """Vosk's clients often use no path. The socket is accepted first, since few clients show why one was refused."""
    advice = f"A socket at / was not found. {_SOCKET_ADVICE}"
    log("a socket asked for /", logging.WARNING, why=advice)
    with suppress(WebSocketDisconnect, RuntimeError):
        await socket.accept("ws" if "ws" in socket.scope["subprotocols"] else None)
        await socket.send_json({"text": "", "error": advice})
        await socket.close(CloseCode.POLICY_VIOLATION, advice)


async def _not_found(socket: WebSocket) -> None:
    advice = f"A socket at {socket.scope['path']:.100} was not found. {_SOCKET_ADVICE}"
    log("a socket asked for a path that is not served", logging.WARNING, why=advice)
    await socket.send_denial_response(refusal(advice, "route", 404, None, "/"))


def _drain_before_stopping(worker: Worker) -> None:
    """uvicorn closes every WebSocket as soon as it is told to stop, so it is told only once they have drained."""
    loop = asyncio.get_running_loop()
    tasks = []  # The loop keeps only a weak reference to a task.
    uvicorn_handlers: dict[int, Any] = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}

    async def drain_and_stop(number: int) -> None:
        await worker.drain()
        uvicorn_handlers[number](number, None)

    def handle(number: int, frame: FrameType | None) -> None:
        if not worker.draining:
            worker.draining = True
            loop.call_soon_threadsafe(lambda: tasks.append(loop.create_task(drain_and_stop(number))))
        elif number == signal.SIGINT:  # A second Ctrl-C does not wait.
            uvicorn_handlers[number](number, frame)

    for number in uvicorn_handlers:
        signal.signal(number, handle)

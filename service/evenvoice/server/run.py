"""Run the service under uvicorn."""

import gc
import json
import logging
import logging.config
import math
import multiprocessing
import os
import secrets
import signal
import socket
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from dataclasses import asdict
from multiprocessing.process import BaseProcess

import uvicorn
from fastapi import FastAPI
from pydantic import TypeAdapter

from evenvoice.engine.model.file import read_model
from evenvoice.errors import ConfigError
from evenvoice.presets import Seconds
from evenvoice.recognizers.choice import fetch_model
from evenvoice.recognizers.settings import MEGABYTE
from evenvoice.recognizers.sphinx.decoder import SphinxSettings
from evenvoice.server.admission.watchdog import Watchdog
from evenvoice.server.app import create_app
from evenvoice.server.monitoring import logs, metrics
from evenvoice.server.settings import Settings, unknown_variables

# uvicorn passes its workers no arguments, so this environment variable carries the settings and `Worker.ticket`.
_HANDOVER = "_EVENVOICE_SETTINGS"
_GIL_SWITCH_INTERVAL: Seconds = 0.001  # The longest that a stream waits for the GIL while a thread encodes an upload.


def worker_app() -> FastAPI:
    settings, ticket = TypeAdapter(tuple[Settings, str]).validate_json(os.environ[_HANDOVER])
    sys.setswitchinterval(_GIL_SWITCH_INTERVAL)
    if supervisor := multiprocessing.parent_process():
        threading.Thread(target=_stop_after, args=(supervisor,), daemon=True).start()
    app = create_app(settings, ticket)
    gc.freeze()  # Otherwise each full collection walks all that was imported, and stalls every stream meanwhile.
    return app


def _stop_after(supervisor: BaseProcess) -> None:
    """Stop this worker when its supervisor dies. An orphaned worker would hold the port for ever."""
    supervisor.join()
    logs.log("the supervisor died", logging.ERROR)
    signal.raise_signal(signal.SIGTERM)


def serve(settings: Settings) -> None:
    unknown = unknown_variables(os.environ)
    _check(settings)
    logging.config.dictConfig(logs.config(settings.log_level))
    fetch_model(settings, lambda notice: logs.log("downloading", notice=notice))
    if unknown:
        logs.log("variables that set nothing", logging.WARNING, names=unknown)
    _allow_many_sockets()
    os.environ[_HANDOVER] = json.dumps([asdict(settings), secrets.token_hex(16)], default=os.fspath)
    host = f"[{settings.host}]" if ":" in settings.host else settings.host
    url = f"http://{host}:{settings.port}"
    logs.log("starting", url=url, workers=settings.workers, key_required=bool(settings.api_key))
    if address := settings.wyoming_address:
        level = logging.WARNING if settings.api_key else logging.INFO
        logs.log("serving Wyoming, which needs no key", level, host=address[0], port=address[1])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # uvicorn raises SIGTERM again once it has stopped.
    with ExitStack() as held:
        if settings.zeroconf and address:
            from evenvoice.server.protocols.wyoming.discovery import announced

            held.enter_context(announced(*address))
        if settings.workers > 1:
            folder = tempfile.TemporaryDirectory(prefix="evenvoice-metrics-")
            os.environ[metrics.SHARED_FOLDER] = held.enter_context(folder)
        uvicorn.run(
            f"{__name__}:{worker_app.__name__}",
            factory=True,
            host=settings.host,
            port=settings.port,
            workers=settings.workers,
            http=Watchdog,
            ws="websockets-sansio",
            ws_max_size=round(settings.max_message_mb * MEGABYTE),
            ws_per_message_deflate=False,
            ws_ping_timeout=None,  # A pong can queue behind audio, so idle_timeout finds dead clients instead.
            timeout_graceful_shutdown=math.ceil(settings.drain_timeout),
            timeout_worker_healthcheck=60,
            log_config=logs.config(settings.log_level),
            access_log=False,
            server_header=False,
        )


def _check(settings: Settings) -> None:
    """Fail now, in one line, on what would otherwise fail in a worker or at the first request."""
    if settings.model:
        read_model(settings.model)
    tuned = settings.lm or settings.dictionary or settings.grammar or settings.insertion_penalty is not None
    if tuned and not settings.takes_audio:
        SphinxSettings.of(settings).decoder()
    _check_address(settings.host, settings.port, "--host or --port")
    if settings.wyoming_address:
        _check_address(*settings.wyoming_address, "--wyoming-host or --wyoming-port")
        if settings.workers > 1 and not hasattr(socket, "SO_REUSEPORT"):
            raise ConfigError("This system cannot share Wyoming's port among workers. Use --workers 1.")


def _check_address(host: str, port: int, flags: str) -> None:
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise ConfigError(f"Cannot listen on {host}:{port}: {reason}. Choose another {flags}.") from None


def _allow_many_sockets() -> None:
    """The usual soft limit of 1,024 open files is below the limit on streams."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))

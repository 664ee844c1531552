"""Logs, one JSON object a line. They hold no audio, no words heard and no query string, where a key may be."""

import json
import logging
import re
import secrets
from contextvars import ContextVar
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

from evenvoice.engine.stream.frames import Frames
from evenvoice.recognizers.base import Result

_LOGGER = logging.getLogger("evenvoice")
_SAFE_ID = re.compile(r"[\w.:-]{1,64}", re.ASCII)
MAX_LOGGED_CHARACTERS = 100  # A path or a reason is cut to this length, since a client can choose it.
# Fields of the request or stream in progress. Its `id` goes on every line, and the others only on its last line.
REQUEST: ContextVar[dict[str, Any]] = ContextVar("request")


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "pid": record.process,
            "event": record.getMessage(),
        }
        if request := REQUEST.get(None):
            line["id"] = request["id"]
        line.update(getattr(record, "fields", {}))
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def _keep_from_uvicorn(record: logging.LogRecord) -> bool:
    """Drop uvicorn's INFO lines, which hold query strings. A worker's death is among them, and becomes an error."""
    if str(record.msg).startswith("Child process") and str(record.msg).endswith("died"):
        record.levelno = logging.ERROR
        record.levelname = "ERROR"
    return record.levelno >= logging.WARNING


def config(level: str) -> dict[str, Any]:
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": _JsonLines}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json", "level": level.upper()}},
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {
            "evenvoice": {"level": "INFO"},
            "uvicorn.error": {"level": "INFO", "filters": [_keep_from_uvicorn]},
        },
    }


def begin(given_id: str = "") -> str:
    """Start a request or a stream, and return its id. The client's own id is used if it is safe to log."""
    request_id = given_id if _SAFE_ID.fullmatch(given_id) else secrets.token_hex(8)
    REQUEST.set({"id": request_id})
    return request_id


def note_channels(frames: Frames) -> dict[str, Any] | None:
    """Log the survey's finding about the channels, and return it as a response's `channels` field."""
    if frames.channels is None:
        return None
    note(channels=frames.channels.description)
    return asdict(frames.channels)


def note(**fields: Any) -> None:
    REQUEST.get({}).update(fields)


def add(name: str, seconds: float) -> None:
    """Add to a running total of the request."""
    if seconds:
        fields = REQUEST.get({})
        fields[name] = fields.get(name, 0) + seconds


def note_result(result: Result) -> dict[str, Any]:
    """Log the withheld seconds and the warnings, and return them as fields for a stream's message."""
    add("withheld_seconds", result.withheld)
    fields = {"withheld": round(result.withheld, 2), "warnings": list(result.warnings)}
    if result.warnings:
        note(warnings=fields["warnings"])
    return {name: value for name, value in fields.items() if value}


def log_end(event: str, level: int = logging.INFO, **fields: Any) -> None:
    """Write a request's last line. A client's mistake makes it a warning, and a failure of the service an error."""
    fields = {
        name: round(value, 3) if isinstance(value, float) else value for name, value in (REQUEST.get() | fields).items()
    }
    error = fields.get("error")
    if error == "recognizer" or (error == "unavailable" and "cause" in fields):
        level = logging.ERROR
    elif "error" in fields or "warnings" in fields:
        level = logging.WARNING
    log(event, level, **fields)


def log(event: str, level: int = logging.INFO, **fields: Any) -> None:
    _LOGGER.log(level, event, extra={"fields": fields})

"""Logs, one JSON object a line. They hold no audio, no words heard and no query string, where a key may be."""

import json
import logging
import re
import secrets
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from evenvoice.recognizers.base import Result

_LOGGER = logging.getLogger("evenvoice")
REQUEST: ContextVar[dict[str, Any]] = ContextVar("request")
"""What is known of the request or the stream in progress. Its `id` goes on every line, and the rest on its last."""


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "pid": record.process,
            "event": record.getMessage(),
            **({"id": REQUEST.get()["id"]} if REQUEST.get(None) else {}),
            **getattr(record, "facts", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


class _FromUvicorn(logging.Filter):
    """At INFO, uvicorn logs query strings. It also tells of a worker's death at that level."""

    def filter(self, record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Child process") and str(record.msg).endswith("died"):
            record.levelno, record.levelname = logging.ERROR, "ERROR"
        return record.levelno >= logging.WARNING


def config(level: str) -> dict[str, Any]:
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"json": {"()": _JsonLines}},
        "filters": {"uvicorn": {"()": _FromUvicorn}},
        "handlers": {"stderr": {"class": "logging.StreamHandler", "formatter": "json", "level": level.upper()}},
        "root": {"handlers": ["stderr"], "level": "WARNING"},
        "loggers": {"evenvoice": {"level": "INFO"}, "uvicorn.error": {"level": "INFO", "filters": ["uvicorn"]}},
    }


def begin(given_id: str = "") -> str:
    """Start a request's or a stream's facts. Returns its id: the client's own, if that is a plain one."""
    REQUEST.set({"id": given_id if re.fullmatch(r"[\w.:-]{1,64}", given_id, re.ASCII) else secrets.token_hex(8)})
    return REQUEST.get()["id"]


def note(**facts: Any) -> None:
    REQUEST.get({}).update(facts)


def add(name: str, seconds: float) -> None:
    """To a total among the facts."""
    if seconds:
        facts = REQUEST.get({})
        facts[name] = facts.get(name, 0) + seconds


def note_result(result: Result) -> dict[str, Any]:
    """Note what the recognizer was not sent, and any warnings. Returns the same for a stream's message."""
    add("withheld_seconds", result.withheld)
    facts = {"withheld": round(result.withheld, 2), "warnings": list(result.warnings)}
    note(**({"warnings": facts["warnings"]} if result.warnings else {}))
    return {name: value for name, value in facts.items() if value}


def log_end(event: str, **facts: Any) -> None:
    """A client's own mistake is a warning, and a failure of the service an error."""
    facts = {
        name: round(value, 3) if isinstance(value, float) else value for name, value in (REQUEST.get() | facts).items()
    }
    failed = facts.get("error") == "recognizer" or (facts.get("error") == "unavailable" and "cause" in facts)
    warned = "error" in facts or "warnings" in facts
    log(event, logging.ERROR if failed else logging.WARNING if warned else logging.INFO, **facts)


def log(event: str, level: int = logging.INFO, **facts: Any) -> None:
    _LOGGER.log(level, event, extra={"facts": facts})

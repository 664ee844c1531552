"""A client for the evenvoice service's stream, which rides out dropped connections."""

from evenvoice_client.aio import AsyncStream
from evenvoice_client.events import Audio, ClientError, Event, Features, Flushed, Reconnecting, Status, Words
from evenvoice_client.sync import Stream

__all__ = [
    "AsyncStream",
    "Audio",
    "ClientError",
    "Event",
    "Features",
    "Flushed",
    "Reconnecting",
    "Status",
    "Stream",
    "Words",
]

"""The plugin for LiveKit."""

from evenvoice.plugins.livekit import EvenvoiceProcessor

__all__ = ["EvenvoiceProcessor"]

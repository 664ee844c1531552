"""The plugin for Pipecat."""

from evenvoice.plugins.pipecat import EvenvoiceFilter

__all__ = ["EvenvoiceFilter"]

"""Clients of remote recognizers, one module for each protocol."""

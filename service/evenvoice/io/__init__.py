"""Bytes on disk and on the wire: audio, corpora and feature files."""

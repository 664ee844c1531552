"""Samples in, Frames out. Start with `pipeline.py`. Nothing here knows of a socket, a corpus or an audio file."""

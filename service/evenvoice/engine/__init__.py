"""Samples in, Frames out. Nothing here knows of a socket, a corpus or an audio file."""

"""Building a model from a corpus of clean speech."""

"""The Python side of one stream: its samples in, its memory and saved state, and its frames out."""

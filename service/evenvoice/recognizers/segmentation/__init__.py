"""Voice activity detection, endpointing, and the cutting of audio into requests."""

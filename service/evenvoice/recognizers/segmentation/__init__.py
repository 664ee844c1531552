"""Voice activity detection (VAD), endpointing, and the cutting of audio into requests."""

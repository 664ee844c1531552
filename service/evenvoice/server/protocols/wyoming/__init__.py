"""Wyoming's speech-to-text protocol, which Home Assistant speaks, on a TCP port of its own."""

"""The plugins for voice agents. Users import them as `evenvoice.pipecat` and `evenvoice.livekit`."""

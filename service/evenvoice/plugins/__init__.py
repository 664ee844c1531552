"""The plugins for voice agents. Users import them as `evenvoice.pipecat` and `evenvoice.livekit`."""

from evenvoice.cpu import check_numpy_runs

check_numpy_runs()

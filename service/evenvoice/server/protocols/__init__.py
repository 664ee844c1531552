"""One module for each protocol. Each only translates messages."""

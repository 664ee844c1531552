"""What a client must pass before a route sees it: the key, the origin, and the limits on size and time."""

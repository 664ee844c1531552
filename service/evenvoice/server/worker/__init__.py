"""One worker process: what its connections share, and how many streams it can carry."""

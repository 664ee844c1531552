"""PocketSphinx, the built-in recognizer. It is given features, not audio."""

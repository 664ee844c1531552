"""The files that speech tools exchange: data directories and feature files."""

"""Noise compensation: VTS, the tracker that feeds it, and the learned correction of its gain."""

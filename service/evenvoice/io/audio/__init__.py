"""Bytes to one channel of samples, and back."""

"""Folders and Kaldi data directories."""

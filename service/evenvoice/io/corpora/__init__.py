"""Folders of audio, Kaldi data directories and manifests."""

"""Recognizers that evenvoice feeds: PocketSphinx, an upstream Vosk server, and a trainable GMM-HMM."""

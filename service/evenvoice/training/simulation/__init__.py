"""Synthetic sound to train on: noises, room impulse responses and band-limited channels."""

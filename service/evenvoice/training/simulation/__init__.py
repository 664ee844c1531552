"""Made-up sound to train on: noises, rooms and lines."""

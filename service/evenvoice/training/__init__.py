"""Training. Both trainers draw their material by `sampling.py`, and mix it by `simulation/`."""

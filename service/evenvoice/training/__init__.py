"""`evenvoice train`. It draws its material by `sampling.py`, and mixes it by `simulation/`."""

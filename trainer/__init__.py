"""Trains the mask, the focus and the echo suppressor in PyTorch, with the extra `refiner`. It is not in the wheel."""

"""The mask network and the focus network in PyTorch, which only `evenvoice.training.refiner` imports."""

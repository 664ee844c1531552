"""The recipe for the refiner. It alone needs PyTorch, and nothing else imports it."""

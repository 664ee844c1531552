"""`evenvoice train`, in NumPy alone: a model's GMMs and its band-gain network."""

"""From samples to features: spectra, filter banks, cepstra, mean normalization and deltas."""

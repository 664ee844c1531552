"""What evenvoice learns from a corpus, and the file that holds it."""

"""A model from Hugging Face's hub, which transformers runs on this machine."""

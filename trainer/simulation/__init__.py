"""Simulated conversations, bystanders, codecs and devices, on top of the noises and rooms of `evenvoice train`."""

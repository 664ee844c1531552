"""Whole recordings, whichever protocol brought them."""

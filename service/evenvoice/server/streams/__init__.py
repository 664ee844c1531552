"""Long-lived connections, whichever protocol they speak."""

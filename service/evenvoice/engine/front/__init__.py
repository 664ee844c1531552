"""The front turns a device's channels into one, at the preset's rate. It takes samples, and gives samples."""

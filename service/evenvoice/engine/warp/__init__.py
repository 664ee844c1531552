"""Vocal tract length normalization: how a frame is warped, and how the warp is chosen."""

"""What is learned of the speaker besides the warp: their speech's mean and level, and the restoration by those."""

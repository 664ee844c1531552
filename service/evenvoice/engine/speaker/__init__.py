"""What is learned of the speaker besides the warp: the mean and the level of their speech, and what those serve."""

"""What changes a frame more finely than the band gains do: the mask, WPE dereverberation, and the focus."""

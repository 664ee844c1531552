"""Find what each channel is, as the audio arrives: evidence from a window, beliefs from those, and then findings."""

"""Where audio enters and leaves: decoding, channels, resampling and resynthesis."""

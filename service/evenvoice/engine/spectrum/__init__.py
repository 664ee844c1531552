"""From samples to spectra: resampling, the FFT, filter banks and cosines."""

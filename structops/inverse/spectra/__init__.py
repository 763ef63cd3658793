"""The power spectra of the signal and of the noise in blurred data."""

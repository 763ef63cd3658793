"""Fast transforms and convolutions: lengths, cached spectra, overlap-save and threads."""

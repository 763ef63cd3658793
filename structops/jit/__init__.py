"""The bridge to Numba: compiled loops, their cache on disk, and vector types."""

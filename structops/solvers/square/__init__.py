"""The routes of `solve`."""

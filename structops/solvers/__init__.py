"""The front end: the planner, `solve`, `lstsq` and `deconvolve`."""
